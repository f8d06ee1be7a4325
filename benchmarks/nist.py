"""How many digits a fitter gets right on NIST's 27 nonlinear regression problems, from both starts.

usage: python benchmarks/nist.py [--runs]

Each fitter gets the model and the start, and nothing else.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from families import opaque
from numpy import arctan, cos, exp, pi, sin

import immopt
from immopt.files.datasets import catalog

Model = Callable[..., Any]


def _enso(x: Any, b1: Any, b2: Any, b3: Any, b4: Any, b5: Any, b6: Any, b7: Any, b8: Any, b9: Any) -> Any:
    w = 2 * pi * x
    annual = b2 * cos(w / 12) + b3 * sin(w / 12)
    return b1 + annual + b5 * cos(w / b4) + b6 * sin(w / b4) + b8 * cos(w / b7) + b9 * sin(w / b7)


# By the start of the problem's name.
MODELS: dict[str, Model] = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": lambda x, a, b: a * (1 - exp(-b * x)),
    "Chwirut": lambda x, a, b, c: exp(-a * x) / (b + c * x),
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": _enso,
    "Eckerle4": lambda x, a, b, c: (a / b) * exp(-0.5 * ((x - c) / b) ** 2),
    "Gauss": lambda x, a, b, c, d, e, f, g, h: (
        a * exp(-b * x) + c * exp(-((x - d) ** 2) / e**2) + f * exp(-((x - g) ** 2) / h**2)
    ),
    "Hahn1": lambda x, a, b, c, d, e, f, g: (a + b * x + c * x**2 + d * x**3) / (1 + e * x + f * x**2 + g * x**3),
    "Kirby2": lambda x, a, b, c, d, e: (a + b * x + c * x**2) / (1 + d * x + e * x**2),
    "Lanczos": lambda x, a, b, c, d, e, f: a * exp(-b * x) + c * exp(-d * x) + e * exp(-f * x),
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + b * exp(-x * d) + c * exp(-x * e),
    "Misra1a": lambda x, a, b: a * (1 - exp(-b * x)),
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, a, b, c: a - b * x[0] * exp(-c * x[1]),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - arctan(c / (x - d)) / pi,
}
MODELS["Thurber"] = MODELS["Hahn1"]


class Run(NamedTuple):
    name: str
    model: Model
    x: Any
    y: Any
    start: Any
    params: Any
    stderr: Any


def runs() -> Iterator[Run]:
    for name in catalog.bundled_names():
        header = catalog.header(name)
        if "Certified values" not in header:
            continue
        *x, y = immopt.load(name).T
        model = next(model for start, model in MODELS.items() if name.startswith(start.lower()))
        y = np.log(y) if name == "nelson" else y
        for k in (1, 2):
            numbers = (
                np.array(header[key].split(), float) for key in (f"Start {k}", "Certified values", "Certified errors")
            )
            yield Run(f"{name}/{k}", model, np.squeeze(x), y, *numbers)


def digits(found: Any, certified: Any) -> float:
    """The correct digits of the worst entry, from 0 to the 11 that NIST certifies."""
    error = np.max(abs(np.asarray(found, dtype=float) / certified - 1))
    return float(np.clip(-np.log10(max(error, 1e-11)), 0, 11)) if np.isfinite(error) else 0.0


def _ours(run: Run, model: Model, **keywords: Any) -> tuple[Any, Any]:
    result = immopt.fit(model, run.x, run.y, run.start, **keywords)
    return result.params, result.stderr


def _curve_fit(run: Run) -> tuple[Any, Any]:
    from scipy.optimize import curve_fit

    params, cov = curve_fit(run.model, run.x, run.y, run.start)
    return params, np.sqrt(np.diag(cov))


def _lmfit(run: Run) -> tuple[Any, Any]:
    import lmfit

    model = lmfit.Model(run.model)
    result = model.fit(run.y, x=run.x, **dict(zip(model.param_names, run.start, strict=True)))
    return [p.value for p in result.params.values()], [p.stderr for p in result.params.values()]


FITTERS: dict[str, Callable[[Run], tuple[Any, Any]]] = {
    "`fit`, defaults": lambda run: _ours(run, run.model),
    "`fit`, `tol=0`": lambda run: _ours(run, run.model, tol=0),
    "`fit`, defaults, model not traced": lambda run: _ours(run, opaque(run.model)),
    "`fit`, `tol=0`, model not traced": lambda run: _ours(run, opaque(run.model), tol=0),
    "`curve_fit`, defaults": _curve_fit,
    "lmfit, defaults": _lmfit,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", action="store_true", help="also list the runs under 6 or 4 digits")
    options = parser.parse_args()
    problems = list(runs())
    warnings.simplefilter("ignore")
    print("| | Runs with 6 digits | Mean digits | Runs with 4 digits in the errors |\n|---|---|---|---|")
    for label, fitter in FITTERS.items():
        scores = {}
        for run in problems:
            try:
                params, stderr = fitter(run)
            except (RuntimeError, ValueError):
                params = stderr = np.nan
            scores[run.name] = digits(params, run.params), digits(stderr, run.stderr)
        values = np.array([value for value, _ in scores.values()])
        errors = np.array([error for name, (_, error) in scores.items() if not name.startswith("lanczos1")])
        cells = f"{sum(values >= 6)} of {values.size}", f"{values.mean():.1f}", f"{sum(errors >= 4)} of {errors.size}"
        print("|", " | ".join((label, *cells)), "|")
        if options.runs:
            print({name: (round(a, 1), round(b, 1)) for name, (a, b) in scores.items() if a < 6 or b < 4})


if __name__ == "__main__":
    main()
