"""The model of a fit, as an object: how it is called, its parameters, and its terms or data sets if it has any."""

import copy
import functools
import inspect
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from immopt.base.calls import signature_of
from immopt.compiler.jit import Array, Indices
from immopt.fitting.problem.data.arrays import Predictors, Values, order_of_points
from immopt.fitting.problem.joint import Joint
from immopt.fitting.problem.parameters.given import Given, names_in
from immopt.fitting.problem.parameters.relations import rule
from immopt.fitting.problem.parameters.resolving import resolve
from immopt.fitting.problem.parameters.unknowns import Unknowns
from immopt.models.bases import Basis, BSplines, Orthogonal
from immopt.models.signatures import Function, Signature, bind
from immopt.models.sums import Sum
from immopt.models.terms import Terms

# A last parameter with one of the first names is probably meant as the predictor, unless the first argument has one of
# either kind.
_PREDICTORS = frozenset("t x xdata tdata xs ts time times dose conc".split())
_OTHER_PREDICTORS = frozenset(
    "T X E V q r s u v w z f nu omega theta lam wl wavelength freq frequency energy temperature angle delay".split()
)


class Model:
    """A function of t and the parameters. `given` is the user's, and `function` takes its parameters in order."""

    counts: range | None = None  # The numbers of terms from which the fit is to choose.
    has_terms = False
    is_linear = False  # It is known to be, so it needs no search.

    def __init__(self, given: Function, jac: Function | None = None, named: Collection[str] = ()) -> None:
        self.given = given
        self.jac = jac
        self.function, self.signature = bind(given, named)
        self.slopes = jac  # `jac`, as `function` is called.
        if jac is not None and self.function is not given:
            self.slopes = _like(jac, self.signature.names)

    def taking(self, names: Collection[str]) -> "Model":
        """With these arguments among its parameters, even if they look like options."""
        if set(self.signature.left_out).isdisjoint(names):
            return self
        return type(self)(self.given, self.jac, names)

    def without_jac(self) -> "Model":
        model = copy.copy(self)
        model.jac = model.slopes = None
        return model

    def expanded(self, given: Given) -> Given:
        """What the user has said of the parameters, by the names in the signature."""
        return given

    def misplaced_predictor(self, given: Given) -> str | None:
        """A warning, if the model seems to take its predictor last."""
        first = self.signature.predictor
        names = self.signature.names
        if not names or names[-1] not in _PREDICTORS or first in _PREDICTORS | _OTHER_PREDICTORS:
            return None
        if first.startswith("_") or names[-1] in given.names():
            return None
        return (
            f"The predictor must come first: the data's t is passed as {first}, and {names[-1]} is fitted. "
            f"Write model({names[-1]}, {', '.join([first, *names[:-1]])}); or if this is meant, name {names[-1]} in p0"
        )

    def order(self, t: Predictors, shape: tuple[int, ...]) -> Indices | None:
        """The points of a y in this shape, in the order in which a trend would show. None if they are in it."""
        return order_of_points(t, shape)

    def sets(self) -> list[tuple["Model", tuple[int, ...]]]:
        """The model of each data set, which takes all the parameters; and the places of those that it uses."""
        return [(self, tuple(range(len(self.signature.names))))]

    def with_count(self, count: int) -> "Model":
        raise ValueError("only a model that `terms` has made has a number of terms")

    def components(self, t: Predictors, parameters: Array) -> list[Values]:
        """The values of each term."""
        raise ValueError("components are for a model that `terms` has made")

    def like_terms(self, unknowns: Unknowns) -> Sum | None:
        """Those that are known without a trace. Positions are among the free parameters."""
        return None

    def term(self, t: Predictors, parameters: Array) -> Values:
        """The values of the first term."""
        return self.components(t, parameters)[0]

    def background(self, t: Predictors, parameters: Array) -> Values | float:
        """What is added to the terms."""
        return 0.0


def _like(jac: Function, names: tuple[str, ...]) -> Function:
    """A jac that has the model's arguments is called by name, as the model is."""
    try:
        function, signature = bind(jac, names)
    except TypeError:
        return jac
    return function if signature.names == names else jac


class SumModel(Model):
    """One that `terms` has made."""

    has_terms = True

    def __init__(self, given: Terms, jac: Function | None = None, named: Collection[str] = ()) -> None:
        if isinstance(given.count, range):
            self.counts = given.count
            given = given.with_count(2)  # The least sum whose terms can be told apart.
        self.sum = given.taking(named)
        super().__init__(self.sum, jac)

    def taking(self, names: Collection[str]) -> Model:
        if self.sum.taking(names) is self.sum:
            return self
        model = SumModel(self.sum, self.jac, names)
        model.counts = self.counts
        return model

    def with_count(self, count: int) -> Model:
        return SumModel(self.sum.with_count(count), self.jac)

    def components(self, t: Predictors, parameters: Array) -> list[Values]:
        return self.sum.components(t, parameters)

    def term(self, t: Predictors, parameters: Array) -> Values:
        return self.sum.term_function(t, *parameters[list(self.sum.places[0])])

    def background(self, t: Predictors, parameters: Array) -> Values | float:
        if self.sum.plus_function is None:
            return 0.0
        return self.sum.plus_function(t, *parameters[list(self.sum.added)])

    def like_terms(self, unknowns: Unknowns) -> Sum | None:
        """Terms are alike if the same parameters vary in each, and the others have the same values."""
        count = len(self.sum.places)
        if count < 2 or unknowns.related:
            return None
        own = np.arange(count * len(self.sum.own)).reshape(count, -1)
        varies = np.isin(own, unknowns.free)
        if (varies != varies[0]).any() or not varies.any():
            return None
        if np.ptp(unknowns.constants[own[:, ~varies[0]]], axis=0).any():
            return None

        place = {j: k for k, j in enumerate(unknowns.free.tolist())}
        terms = tuple(tuple(place[j] for j in row) for row in own[:, varies[0]].tolist())
        common = tuple(place[j] for j in self.sum.places[0] if j >= own.size and j in place)
        return Sum(terms, common, {})

    def expanded(self, given: Given) -> Given:
        """What is said under a plain name holds for every term. A list of values has one for each."""
        fields: dict[str, object] = {}
        for field in Given.__slots__:
            said = getattr(given, field)
            if isinstance(said, Mapping):
                fields[field] = self._for_each_term(field, said)
            elif field in ("fixed", "shared") and said is not None:
                fields[field] = list(self._for_each_term(field, dict.fromkeys(names_in(said))))
        return replace(given, **fields)  # type: ignore[arg-type]

    def _for_each_term(self, field: str, said: Mapping[str, object]) -> dict[str, object]:
        count = len(self.sum.places)
        found: dict[str, object] = {}
        for name in self.sum.own:
            if name not in said:
                continue
            value = said[name]
            for k in range(1, count + 1):
                if not isinstance(value, tuple | list) or field == "priors":
                    found[f"{name}{k}"] = self._numbered(value, k)
                elif field == "bounds":
                    found[f"{name}{k}"] = [self._numbered(side, k) for side in value]
                elif len(value) == count:
                    found[f"{name}{k}"] = self._numbered(value[k - 1], k)
                else:
                    raise ValueError(f"{field} lists {len(value)} values of {name} for {count} terms")
        return found | {name: value for name, value in said.items() if name not in self.sum.own}

    def _numbered(self, value: object, k: int) -> object:
        """Plain names in ties and limits mean those of term k."""
        if isinstance(value, str):
            return f"{value}{k}" if value in self.sum.own else value
        if not callable(value):
            return value
        names = list(signature_of(value).parameters)
        function, places = rule(value, [*names, *self.sum.names], "a tie")
        taken = [str(self._numbered(names[j], k)) for j in places]
        renamed = functools.partial(function)
        arguments = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in taken]
        renamed.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
        return renamed


class JointModel(Model):
    """Several models, each with its own data set."""

    given: Joint

    def order(self, t: Predictors, shape: tuple[int, ...]) -> Indices | None:
        return self.given.order()

    def sets(self) -> list[tuple[Model, tuple[int, ...]]]:
        return [(Model(part), part.places) for part in self.given.parts]


class BasisModel(Model):
    """A polynomial or a spline. It starts as a level line, at a height that every kind of noise allows."""

    given: Basis
    is_linear = True

    def __init__(self, given: Basis, jac: Function | None = None, named: Collection[str] = ()) -> None:
        self.given = self.function = given
        self.jac = self.slopes = given.jacobian
        self.signature = Signature("t", tuple(f"c{k}" for k in range(given.size)), {})

    def expanded(self, given: Given) -> Given:
        if given.p0 is not None and not (isinstance(given.p0, Mapping) and not given.p0):
            return given
        given = replace(given, p0=None)
        start = self.given.constant(0.5)
        if given.bounds is given.fixed is None:
            return replace(given, p0=start)
        unknowns = resolve(self.signature, given, True, True, False)
        return replace(given, p0=np.clip(start, unknowns.lower, unknowns.upper))


_CLASSES: dict[type, type[Model]] = {Terms: SumModel, Joint: JointModel, Orthogonal: BasisModel, BSplines: BasisModel}


def model_of(given: Function, jac: Function | None = None) -> Model:
    """The only place that asks what kind of model the user has given."""
    return _CLASSES.get(type(given), Model)(given, jac)
