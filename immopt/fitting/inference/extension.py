"""A solution with one more parameter, which is tied to a function of the others. So that function gets a profile."""

import functools
from dataclasses import replace

import numpy as np

from immopt.compiler.jit import Array
from immopt.fitting.inference import derived
from immopt.fitting.inference.solution import Solution
from immopt.fitting.problem.data.arrays import Predictors, Values
from immopt.fitting.problem.model import Model
from immopt.fitting.problem.parameters.relations import Relations, Rule
from immopt.fitting.problem.parameters.unknowns import Unknowns
from immopt.models.signatures import Function

_NAME = "the derived value"


def _ignoring_last(model: Model) -> Model:
    function = model.function

    def values(t: Predictors, *parameters: float) -> Values:
        return function(t, *parameters[:-1])

    return Model(values)


def _tied(unknowns: Unknowns, tie: Rule) -> Unknowns:
    j = len(unknowns.names)
    steps = unknowns.relations.steps if unknowns.relations else ()
    priors = unknowns.priors
    return replace(
        unknowns,
        names=(*unknowns.names, _NAME),
        start=np.append(unknowns.start, 0.0),
        lower=np.append(unknowns.lower, -np.inf),
        upper=np.append(unknowns.upper, np.inf),
        priors=priors and priors._replace(rows=np.pad(priors.rows, ((0, 0), (0, 1)))),
        relations=Relations((*steps, (j, tie, (), ()))),
        tied=(*unknowns.tied, j),
        related=(*unknowns.related, j),
        bounds=np.column_stack([unknowns.public_bounds, [-np.inf, np.inf]]),
    )


def _entry(function: Function, names: list[str], entry: tuple[int, ...], *values: Array) -> Array:
    found = function(**{name: values[k] for k, name in enumerate(names)})
    return np.asarray(found)[entry] if entry else found


def with_derived(solution: Solution, function: Function, entry: tuple[int, ...]) -> Solution:
    """For this entry of the function's value."""
    problem = solution.problem.loaded()
    names = derived.taken_by(function, solution.names)
    tie = functools.partial(_entry, function, names, entry), tuple(map(solution.names.index, names))
    unknowns = _tied(problem.unknowns, tie)
    value, stderr, _, _ = (a[entry][0] for a in derived.derive(solution.estimate(), function, lambda slopes: 1.0))

    inner = np.append(solution.varied, 0.0)
    errors = np.append(solution.stderr, 0.0)[:, None]
    assert unknowns.relations
    slopes = unknowns.relations.slopes(inner[:, None], errors, unknowns.lower, unknowns.upper)[:, unknowns.free, 0]
    return solution.replaced(
        problem=replace(problem, model=_ignoring_last(problem.model), unknowns=unknowns),
        params=np.append(solution.params, value),
        stderr=np.append(solution.stderr, stderr),
        inner=inner,
        slopes=slopes,
    )
