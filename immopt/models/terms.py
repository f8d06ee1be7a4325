"""`terms`: the sum of several copies of a function, as one model."""

import inspect
import numbers
from collections.abc import Callable, Collection, Sequence
from typing import Any

from immopt.base.calls import check_callable
from immopt.models.formula import as_model
from immopt.models.signatures import Function, Signature, bind

_MOST = 100_000  # Terms. The matrices of more would fit in no memory.


def _bound(function: Function, what: str, named: Collection[str]) -> tuple[Function, Signature]:
    check_callable(f"terms, {what}", function)
    bound, signature = bind(function, named)
    if signature.rest:
        raise ValueError(f"terms: {what} must name its parameters, as in gauss(t, height, centre, width)")
    return bound, signature


class Terms:
    """A model whose parameters are each term's own, numbered from 1; then the common ones; and then those of `plus`.

    Arguments that are `named` are parameters even if they look like options.
    """

    def __init__(
        self,
        term: Function,
        count: int | range,
        plus: Function | None,
        common: tuple[str, ...],
        named: tuple[str, ...] = (),
    ) -> None:
        self.term = term
        self.count = count
        self.plus = plus
        self.common = common
        self.named = named
        self.term_function, signature = _bound(term, "the term", (*named, *common))
        self.left_out = signature.left_out
        self.plus_function = None
        every = signature.names
        added: tuple[str, ...] = ()
        if plus is not None:
            self.plus_function, signature = _bound(plus, "plus", named)
            self.left_out += signature.left_out
            added = signature.names

        self.own = tuple(name for name in every if name not in common)
        if unknown := [name for name in common if name not in every]:
            raise ValueError(f"terms: common names {unknown[0]!r}, but the term's parameters are {', '.join(every)}")
        if not self.own:
            raise ValueError("terms: the term needs a parameter of its own, which is not common")

        numbered = range(1, 1 + (count if isinstance(count, int) else count[0]))
        names = [f"{name}{k}" for k in numbered for name in self.own]
        self.names = (*names, *common, *(name for name in added if name not in common))
        place = {name: j for j, name in enumerate(self.names)}
        for j, name in enumerate(self.names):
            if place[name] != j or (name in added and name in self.own):
                raise ValueError(f"terms: two parameters would be called {name}; rename one")
        self.places = tuple(tuple(place[name if name in common else f"{name}{k}"] for name in every) for k in numbered)
        self.added = tuple(place[name] for name in added)

    @property
    def __signature__(self) -> inspect.Signature:
        first = "t" + "_" * ("t" in self.names)
        return inspect.Signature(
            [inspect.Parameter(n, inspect.Parameter.POSITIONAL_ONLY) for n in (first, *self.names)]
        )

    def with_count(self, count: int) -> "Terms":
        return Terms(self.term, count, self.plus, self.common, self.named)

    def taking(self, names: Collection[str]) -> "Terms":
        """With the options among its parameters that these names mention, plain or with a number."""
        wanted = [option for option in self.left_out if option in names or f"{option}1" in names]
        if not wanted:
            return self
        return Terms(self.term, self.count, self.plus, self.common, (*self.named, *wanted))

    def components(self, t: Any, parameters: Any) -> list[Any]:
        return [self.term_function(t, *[parameters[j] for j in places]) for places in self.places]

    def __call__(self, t: Any, *parameters: Any) -> Any:
        if len(parameters) > len(self.names) and self.left_out:  # The options may be passed too.
            return self.taking(self.left_out)(t, *parameters)
        if len(parameters) != len(self.names):
            raise TypeError(f"this sum takes t and {len(self.names)} parameters, not {len(parameters)}")
        total = sum(self.components(t, parameters))
        if self.plus_function is None:
            return total
        return total + self.plus_function(t, *[parameters[j] for j in self.added])

    def __reduce__(self) -> tuple[Any, ...]:
        if self.named:
            return Terms, (self.term, self.count, self.plus, self.common, self.named)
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
        With a range, `fit` chooses the number. A term must be significant by BIC, under the noise that the residuals
        show. A peak must also change the curve by more than a slightly wrong line shape would, which is 5%.
    common : names
        The term's parameters that have one value for all terms.

    Notes
    -----
    `fit_many` needs a fixed count.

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
    if (count if isinstance(count, int) else count[0]) > _MOST:
        raise ValueError(f"terms: {count!r} terms are more than can be fitted; the limit is {_MOST:,}")
    return Terms(as_model(term), count, as_model(plus), (common,) if isinstance(common, str) else tuple(common))
