"""`fit_peaks`: a sum of line shapes on a background, with the bounds that suit a spectrum."""

import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from immopt.base.inputs import finite_vector
from immopt.compiler.jit import Array
from immopt.fitting.problem.data import arrays
from immopt.fitting.problem.parameters.given import names_in
from immopt.fitting.results.peak_result import PeakResult
from immopt.fitting.single import fit
from immopt.models.peaks import BACKGROUNDS, SHAPES, Shape, Shirley
from immopt.models.shapes import FWHM_OF_SIGMA
from immopt.models.signatures import Function
from immopt.models.terms import terms

_MOST = 60  # Peaks that are looked for.
_POINTS_A_PEAK = 8
_SHORTEST_TAIL = 0.01  # In steps of t. A shorter one only shifts the peak.


class _Axis(NamedTuple):
    """The points that have both t and y, in the order of t."""

    t: Array
    y: Array

    @classmethod
    def of(cls, t: ArrayLike, y: ArrayLike) -> "_Axis":
        across = np.ma.filled(arrays.numbers(t, "t"), np.nan).squeeze()
        up = np.ma.filled(arrays.numbers(y, "y"), np.nan).squeeze()
        if across.ndim != 1 or across.shape != up.shape or np.iscomplexobj(across + up):
            raise ValueError(f"fit_peaks needs real t and y of one length; their shapes are {across.shape}, {up.shape}")
        usable = np.isfinite(across + up)
        if np.unique(across[usable]).size < 3:
            raise ValueError("fit_peaks needs at least three points with different t")
        order = np.argsort(across[usable])
        return cls(across[usable][order], up[usable][order])

    @property
    def step(self) -> float:
        """Where the points are dense, if they are uneven."""
        return float(np.quantile(np.diff(np.unique(self.t)), 0.1))


def _bounds(shape: Shape, axis: _Axis, dips: bool) -> dict[str, tuple[float, float]]:
    """A narrower peak would be one wild point, and a wider one a background."""
    step = axis.step
    widest = max(np.ptp(axis.t) / 2, 2 * step)
    usual = {
        "area": (-np.inf if dips else 0.0, np.inf),
        "position": (axis.t[0], axis.t[-1]),
        "centre": (axis.t[0], axis.t[-1]),
        "fwhm": (step, widest),
        "eta": (0.0, 1.0),
        "sigma": (step / FWHM_OF_SIGMA / 2, widest / FWHM_OF_SIGMA),
        "gamma": (0.0, widest / 2),
        "tau": (_SHORTEST_TAIL * step, 2 * widest),
    }
    return {name: usual[name] for name in shape.names}


def _known_peaks(
    shape: Shape, axis: _Axis, positions: Array
) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    """The starts and bounds of their positions. Each stays nearer to its own than to the next."""
    if positions[0] < axis.t[0] or positions[-1] > axis.t[-1] or not np.diff(positions).all():
        raise ValueError(f"positions must all differ, and lie within the data, from {axis.t[0]:g} to {axis.t[-1]:g}")
    edges = [axis.t[0], *(positions[1:] + positions[:-1]) / 2, axis.t[-1]]
    names = [f"{shape.names[1]}{k + 1}" for k in range(positions.size)]
    return dict(zip(names, positions, strict=True)), {name: (edges[k], edges[k + 1]) for k, name in enumerate(names)}


def _first_guess(shape: Shape, axis: _Axis, position: float, room: tuple[float, float], dips: bool) -> dict[str, float]:
    """The other parameters of a known peak, from the data around it."""
    signal = axis.y - (np.median(axis.y) if dips else np.quantile(axis.y, 0.1))
    height = np.interp(position, axis.t, signal)
    near = (room[0] <= axis.t) & (axis.t <= room[1])
    low = axis.t[near & (np.sign(height) * signal < abs(height) / 2)]
    reach = abs(low - position).min(initial=(room[1] - room[0]) / 2)
    fwhm = np.clip(2 * reach, 2 * axis.step, max(np.ptp(axis.t) / 4, 2 * axis.step))
    area = height * fwhm if dips else abs(height) * fwhm
    guess = {"area": area, "fwhm": fwhm, "eta": 0.5, "sigma": fwhm / 3, "gamma": fwhm / 6, "tau": fwhm / 4}
    return {name: guess[name] for name in shape.names if name in guess}


def _common(shape: Shape, common: str | Sequence[str] | None) -> list[str]:
    meanings = {"width": shape.widths, "fwhm": shape.widths, "shape": shape.form}
    return list(dict.fromkeys(own for name in names_in(common) for own in meanings.get(name, [name])))


def _background(background: str | Function | None, axis: _Axis) -> Function | None:
    if background is None or callable(background):
        return background
    if not isinstance(background, str) or background not in BACKGROUNDS:
        raise ValueError(f"background must be None, a function, or one of {', '.join(BACKGROUNDS)}; not {background!r}")
    return functools.partial(BACKGROUNDS[background], float(axis.t[0] + axis.t[-1]) / 2)


def _merged(defaults: Mapping[str, Any], given: object, name: str, fixed: list[str]) -> dict[str, Any]:
    """What the user has said goes first. That holds for a plain name too, which means every peak."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"for fit_peaks, {name} must be a dict by name")
    said = {*(given or ()), *fixed}
    return {key: value for key, value in defaults.items() if not {key, key.rstrip("0123456789")} & said} | dict(
        given or {}
    )


def fit_peaks(
    t: ArrayLike,
    y: ArrayLike,
    shape: str = "pseudo_voigt",
    background: str | Function | None = "line",
    count: int | range | None = None,
    *,
    positions: ArrayLike | None = None,
    common: str | Sequence[str] | None = None,
    dips: bool = False,
    **keywords: Any,
) -> PeakResult:
    """Find the peaks of a spectrum, and fit them together with its background.

    Positions stay within the data, and widths between one step of t and half of its range.

    Parameters
    ----------
    t, y : array_like
        t may fall, or be uneven.
    shape : {"gaussian", "lorentzian", "pseudo_voigt", "voigt", "emg"}
        The parameters are those of the function of that name, with the number of the peak, such as area1.
    background : {"constant", "line", "quadratic", "shirley"}, callable or None
        The polynomials have `base`, `slope` and `curvature`, about the middle of t. Shirley's has `base` and `step`.
    count : int or range, optional
        The number of peaks. By default it is found by the rule of `terms`, up to 60.
    positions : array_like, optional
        Where the known peaks are, roughly. With no `count`, these are all the peaks.
    common : names, optional
        What all peaks have in common: "width", "shape", or the names of parameters.
    dips : bool
        Allow negative areas, as of absorption lines.
    **keywords
        Those of `fit`, such as `noise`, `sigma`, `bounds` and `max_seconds`.

    Returns
    -------
    FitResult
        It also has `peaks()`. That is a table with the columns position, height, fwhm and area, and position_stderr and
        so on. Its errors allow for the noise that the residuals show. It prints, and has `to_pandas()`.

    Examples
    --------
    >>> import numpy as np
    >>> from immopt import fit_peaks, gaussian
    >>> t = np.linspace(0, 10, 200)
    >>> y = gaussian(t, 5, 3, 1) + gaussian(t, 2, 6, 0.5) + np.random.default_rng(0).normal(1, 0.02, 200)
    >>> fit_peaks(t, y, "gaussian").peaks()["area"].round(1)
    array([5., 2.])
    """
    if not isinstance(shape, str) or shape not in SHAPES:
        raise ValueError(f"shape must be one of {', '.join(SHAPES)}; not {shape!r}")
    chosen = SHAPES[shape]
    axis = _Axis.of(t, y)
    shared = _common(chosen, common)
    bounds = _bounds(chosen, axis, dips)
    start: dict[str, float] = {}

    if positions is not None and (known := np.sort(finite_vector(positions, "positions"))).size:
        count = known.size if count is None else count
        if not isinstance(count, numbers.Integral) or int(count) < known.size:
            raise ValueError(f"with {known.size} positions, count must be a number from {known.size} up")
        start, rooms = _known_peaks(chosen, axis, known)
        bounds |= rooms
        for k, (position, room) in enumerate(zip(known, rooms.values(), strict=True), 1):
            guess = _first_guess(chosen, axis, position, room, dips)
            start |= {name if name in shared else f"{name}{k}": value for name, value in guess.items()}
    elif count is None:
        count = range(1, 1 + min(max(axis.t.size // _POINTS_A_PEAK, 1), _MOST))

    term = chosen.function
    if isinstance(background, str) and background == "shirley":
        term = Shirley(shape)
        shared.append("step")
    model = terms(term, count, _background(background, axis), shared)  # type: ignore[arg-type]
    fixed = keywords.get("fixed")
    held = list(fixed) if isinstance(fixed, Mapping) else []
    given = keywords.get("bounds")
    keywords["bounds"] = _merged(bounds, given, "bounds", held)
    keywords["p0"] = _merged(start, keywords.get("p0"), "p0", [*held, *(given or ())]) or None
    return PeakResult(fit(model, t, y, **keywords)._solution)
