"""`terms`: the sum of several copies of a function, as one model."""

import inspect
import numbers
from collections.abc import Callable, Sequence
from typing import Any

from immopt.base.calls import check_callable
from immopt.models.formula import as_model


def _names(function: Any, what: str) -> list[str]:
    check_callable(f"terms, {what}", function)
    listed = list(inspect.signature(getattr(function, "py_func", function)).parameters.values())[1:]
    if any(p.kind == p.VAR_POSITIONAL for p in listed):
        raise ValueError(f"terms: {what} must name its parameters, as in gauss(t, height, centre, width)")
    return [p.name for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


class Terms:
    """A model whose parameters are each term's own, numbered from 1; then the common ones; and then those of `plus`."""

    def __init__(self, term: Any, count: int | range, plus: Any, common: tuple[str, ...]) -> None:
        self.term, self.count, self.plus, self.common = term, count, plus, common
        every, added = _names(term, "the term"), [] if plus is None else _names(plus, "plus")
        self.own = tuple(name for name in every if name not in common)
        if unknown := [name for name in common if name not in every]:
            raise ValueError(f"terms: common names {unknown[0]!r}, but the term's parameters are {', '.join(every)}")
        if not self.own:
            raise ValueError("terms: the term needs a parameter of its own, which is not common")
        numbered = range(1, 1 + (count if isinstance(count, int) else count[0]))
        names = [f"{name}{k}" for k in numbered for name in self.own] + [*common]
        self.names = tuple(names + [name for name in added if name not in common])
        if twice := [name for name in self.names if self.names.count(name) > 1 or (name in added and name in self.own)]:
            raise ValueError(f"terms: two parameters would be called {twice[0]}; rename one")
        self.places = tuple(
            tuple(self.names.index(name if name in common else f"{name}{k}") for name in every) for k in numbered
        )
        self.added = tuple(map(self.names.index, added))

    @property
    def __signature__(self) -> inspect.Signature:
        first = "t" + "_" * ("t" in self.names)
        return inspect.Signature(
            [inspect.Parameter(n, inspect.Parameter.POSITIONAL_ONLY) for n in (first, *self.names)]
        )

    def with_count(self, count: int) -> "Terms":
        return Terms(self.term, count, self.plus, self.common)

    def components(self, t: Any, parameters: Any) -> list[Any]:
        return [self.term(t, *[parameters[j] for j in places]) for places in self.places]

    def __call__(self, t: Any, *parameters: Any) -> Any:
        if len(parameters) != len(self.names):
            raise TypeError(f"this sum takes t and {len(self.names)} parameters, not {len(parameters)}")
        total = sum(self.components(t, parameters))
        return total if self.plus is None else total + self.plus(t, *[parameters[j] for j in self.added])

    def __reduce__(self) -> tuple[Any, ...]:
        return terms, (self.term, self.count, self.plus, self.common)

    def __repr__(self) -> str:
        return f"A sum of {self.count} terms, each with {', '.join(self.own)}"


def check_one_count(model: Any, what: str) -> None:
    if isinstance(model, Terms) and isinstance(model.count, range):
        raise ValueError(f"a range as the count of terms cannot be combined with {what}")


def terms(
    term: Callable[..., Any] | str,
    count: int | range,
    plus: Callable[..., Any] | str | None = None,
    common: str | Sequence[str] = (),
) -> Terms:
    """Make the model that is the sum of `count` copies of ``term(t, ...)``, plus a background.

    Its parameters are those of the term with a number, such as height1, centre1, height2, centre2; then the common
    ones; and then those of `plus`. In a fit, a start, bound or fixed value under a plain name applies to every term.

    Parameters
    ----------
    term, plus : callable or str
        Models, or formulas.
    count : int or range
        With a range, `fit` chooses the number by BIC.
    common : names
        The term's parameters that have one value for all terms.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import fit, terms
    >>> model = terms("height * exp(-(t - centre)**2)", 2, plus="base")
    >>> t = np.linspace(0, 10, 50)
    >>> {name: round(value, 6) for name, value in fit(model, t, model(t, 1, 7, 2, 3, 5)).values.items()}
    {'height1': 2.0, 'centre1': 3.0, 'height2': 1.0, 'centre2': 7.0, 'base': 5.0}
    """
    if isinstance(count, numbers.Integral) and not isinstance(count, bool) and int(count) >= 1:
        count = int(count)
    elif not (isinstance(count, range) and count and count.start >= 1 and count.step > 0):
        raise ValueError(f"terms: count must be a whole number from 1 up, or a range of such; not {count!r}")
    return Terms(as_model(term), count, as_model(plus), (common,) if isinstance(common, str) else tuple(common))
