"""The NAME=VALUE words of a command line."""

import inspect
import re
from typing import Any

from immopt.models.formula import Formula


def _number_or_function(text: str) -> Any:
    """A formula becomes a function of the parameters that it names."""
    try:
        return float(text)
    except ValueError:
        formula = Formula(text, ())
    if not formula.parameters:
        return float(formula._term({}))

    def function(*values: Any) -> Any:
        return formula._term({name: values[k] for k, name in enumerate(formula.parameters)})

    function.__signature__ = inspect.Signature(list(formula.__signature__.parameters.values())[1:])  # type: ignore[attr-defined]
    return function


def noise_law(text: str) -> Formula:
    """A function of the model's value f, and of any unknowns."""
    if "f" not in Formula(text, ()).names:
        raise ValueError(f"--sigma-law takes a formula in the model's value f, such as f**power; not {text!r}")
    return Formula(text, ("f",))


def _limits(text: str) -> tuple[Any, Any]:
    low, high = (_number_or_function(side) if side else None for side in text.split(":"))
    return low, high


def _measured(text: str) -> tuple[float, float]:
    value, sigma = map(float, re.split(r":|,|\+/?-|±", text))
    return value, sigma


_FORMS = {
    "--start": (float, "NAME=VALUE"),
    "--fix": (_number_or_function, "NAME=VALUE"),
    "--bounds": (_limits, "NAME=LOW:HIGH"),
    "--prior": (_measured, "NAME=VALUE:SIGMA"),
}


def parsed(flag: str, words: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    convert, shape = _FORMS[flag]
    for word in words:
        name, _, value = (part.strip() for part in word.partition("="))
        if name in found:
            raise ValueError(f"{flag} gives {name} twice")
        try:
            found[name] = convert(value)  # type: ignore[operator]
        except ValueError:
            raise ValueError(f"{flag} takes {shape}, not {word!r}") from None
    return found
