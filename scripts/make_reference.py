"""Write docs/reference.md from the docstrings. Run it after you have changed one."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import immopt

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
CHAPTERS = {
    "Fitting": "fit FitResult fit_many BatchResult fit_peaks linfit ImmoptWarning",
    "Models": "terms polynomial spline odeint gaussian lorentzian pseudo_voigt voigt emg",
    "Judging fits": "compare rank_models runs_test autocorrelation_test cumulative_periodogram covariance",
    "Files and pictures": "read load plot",
    "Least squares and equations": "marquardt smarquardt dogleg nonlinsys tmarquardt lmarquardt gaussnewton levmarq",
    "Minimization": "dampnewton ucminf linesearch scipy_ucminf scipy_dampnewton",
    "Robust estimation": "huberobj linhuber nonlinhuber",
    "Exponentials and splines": "mexpfit splinefit Spline splineval splinedif",
    "Helpers": "differentiate immoptset checkgrad uctpget uctpval",
    "Solvers of MATLAB": "lsqnonlin lsqcurvefit fsolve fminunc fminsearch optimset optimoptions",
}
_WITH_ENTRIES = ("Parameters", "Attributes", "Returns", "Raises")


def _signature(function: Any) -> str:
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def _one_line(text: str) -> str:
    return " ".join(text.split())


def _entries(paragraph: str) -> Iterator[str]:
    """A name and its type, and under them the indented meaning."""
    for head, meaning in re.findall(r"^(\S.*)((?:\n .*)*)", paragraph, re.M):
        names, _, kind = head.partition(" : ")
        yield f"- `{names}`" + f" ({kind})" * bool(kind) + f": {_one_line(meaning)}" * bool(meaning)


def _paragraphs(docstring: str) -> Iterator[str]:
    """The examples are left to `help`."""
    summary, *sections = re.split(r"^(\w+)\n-{3,}\n", docstring.replace("``", "`"), flags=re.M)
    yield summary.strip()
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        if title in _WITH_ENTRIES:
            entries, _, rest = text.strip().partition("\n\n")
            yield from filter(None, [f"{title}:", "\n".join(_entries(entries)), rest])
        elif title != "Examples":
            yield text.strip()


def _members(owner: Any) -> Iterator[str]:
    """The methods of a class, or the functions of a module."""
    for name, function in inspect.getmembers(owner, inspect.isfunction):
        if not name.startswith("_") and function.__doc__:
            yield f"- `{name}{_signature(function)}`: " + _one_line(
                " ".join(_paragraphs(inspect.getdoc(function) or ""))
            )


def _entry(name: str) -> Iterator[str]:
    value = getattr(immopt, name)
    yield f"### `{name}{_signature(value) if inspect.isfunction(value) else ''}`"
    yield from _paragraphs(inspect.getdoc(value) or "")
    if not inspect.isfunction(value) and (members := "\n".join(_members(value))):
        yield "Methods:" if inspect.isclass(value) else "Functions:"
        yield members


def page() -> str:
    contents = ["| Chapter | Names |", "|---|---|"]
    for title, names in CHAPTERS.items():
        contents.append(f"| [{title}](#{title.lower().replace(' ', '-')}) | `{'`, `'.join(names.split())}` |")
    parts = [
        "# Reference",
        "<!-- scripts/make_reference.py writes this page from the docstrings. Change those, and run it. -->",
        "Every name here is imported from `immopt`. `help(name)` shows the same text, with an example.",
        "\n".join(contents),
        "## Conventions",
        textwrap.dedent(immopt.__doc__).replace("``", "`").partition("\n\n")[2].strip(),
    ]
    for title, names in CHAPTERS.items():
        parts += [f"## {title}", *(part for name in names.split() for part in _entry(name))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
