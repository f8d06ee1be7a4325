"""From p0 and the model's signature, the names of the parameters and their starting values."""

import itertools
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from immopt.base.inputs import FLOAT, is_empty, real_array, real_scalar, real_vector
from immopt.compiler.jit import Array
from immopt.fitting.problem.parameters.bounds import check_names, check_unitless
from immopt.fitting.problem.parameters.given import Given, Start, by_name, names_in
from immopt.models.signatures import Signature

_NUMBERS = frozenset({float, int, np.float64})


class Starts(NamedTuple):
    names: list[str]
    values: Array  # The last axis runs over the names. It is 1 where there is no start.
    unstarted: set[str]
    at_default: set[str]  # Those that p0 leaves to the model's defaults, and which are not fitted.


def plain(p0: Start, names: tuple[str, ...]) -> Array | None:
    """A copy of p0 if it has a finite number for each parameter, as it usually does."""
    if type(p0) is dict and len(p0) == len(names):
        p0 = [p0.get(name) for name in names]
    if type(p0) is np.ndarray:
        start = p0.astype(FLOAT) if p0.dtype.kind in "fi" else None
    elif (type(p0) is list or type(p0) is tuple) and _NUMBERS.issuperset(map(type, p0)):
        start = np.array(p0, FLOAT)
    else:
        return None
    if start is None or not names or start.shape != (len(names),) or not math.isfinite(sum(start.tolist())):
        return None
    return start


def _advice(names: tuple[str, ...]) -> str:
    if names in (("t",), ("xdata",), ("time",)):
        return f". The predictor comes first, not last as in MATLAB: write model({names[0]}, *p), and use p[0], p[1]"
    if len(names) == 1:
        return f". To take them as one vector, write model(t, *{names[0]})"
    return ""


def _from_vector(p0: Start, signature: Signature, many: bool) -> Starts:
    gaps = []
    if isinstance(p0, list | tuple):
        gaps = [value is None for value in p0]
        p0 = [1.0 if value is None else value for value in p0]  # type: ignore[assignment]
    values = np.atleast_1d(real_array(p0, "p0")) if many else real_vector(p0, "p0")

    count = values.shape[-1]
    is_short = any(name not in signature.defaults for name in signature.names[count:])
    if is_short or (count > len(signature.names) and signature.rest is None):
        listed = ", ".join(signature.names) or "none"
        raise ValueError(
            f"p0 has {count} values, but the model's parameters after t are: {listed}{_advice(signature.names)}"
        )
    names = [*signature.names[:count], *(f"{signature.rest}{k}" for k in range(count - len(signature.names)))]
    return Starts(names, values, set(itertools.compress(names, gaps)), set())


def _from_names(
    p0: Mapping[str, ArrayLike | None], signature: Signature, given: Given, settled: Collection[str], many: bool
) -> Starts:
    """Trailing parameters that have defaults and are not named are left to the model."""
    names = list(signature.names)
    if signature.rest:
        names += [name for name in p0 if name not in signature.names]
    check_names("p0", p0, names)
    check_names("fixed", names_in(given.fixed), names)
    check_unitless("p0", *p0.values())

    asked = {*p0, *names_in(given.priors)}
    kept = asked.union(names_in(given.fixed))
    while names and names[-1] not in kept and names[-1] in signature.defaults:
        names.pop()
    at_default = {name for name in names if name in signature.defaults and name not in asked and name not in settled}
    known = {name: signature.defaults[name] for name in at_default}
    known |= {name: value for name, value in p0.items() if value is not None and name not in settled}

    convert = real_array if many else real_scalar
    columns = [convert(known.get(name, 1.0), f"the value of {name}") for name in names]
    values = np.stack(np.broadcast_arrays(*columns), axis=-1) if many and names else np.array(columns)
    return Starts(names, values, {name for name in names if name not in known and name not in settled}, at_default)


def checked(signature: Signature, given: Given, settled: Collection[str], searching: bool, many: bool) -> Starts:
    """`settled` are the parameters that `fixed` gives a value or a tie."""
    named = None if type(given.p0) is list else by_name(given.p0)
    if named is not None:
        starts = _from_names(named, signature, given, settled, many)
        needed = set(names_in(given.fixed)) if searching else set(starts.names) - set(names_in(given.priors))
        if missing := [name for name in starts.names if name in starts.unstarted and name in needed]:
            raise ValueError(f"p0 has no value for {', '.join(missing)}")
        return starts
    if not is_empty(given.p0):
        return _from_vector(given.p0, signature, many)
    if signature.rest and not signature.names:
        raise ValueError(
            "the model's signature does not tell how many parameters it has, so p0 must not be missing or empty; "
            "p0=[None] * 3 searches for three"
        )
    return Starts(list(signature.names), np.ones(len(signature.names)), set(signature.names), set())
