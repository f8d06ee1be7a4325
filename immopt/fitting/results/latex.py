"""Tables for a report in LaTeX."""

import math
import re

_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
_PLAIN = range(-3, 6)  # The powers of ten that are written out.


def text(words: str) -> str:
    """As LaTeX prints it unchanged."""
    return re.sub(r"[\\~^<>|[*&%$#_{}]", lambda found: _ESCAPES.get(found[0], "\\" + found[0]), words)


def number(value: float, digits: int = 6) -> str:
    if not math.isfinite(value):
        return r"\mathrm{NaN}" if math.isnan(value) else "-" * (value < 0) + r"\infty"
    mantissa, _, power = f"{value:.{digits}g}".partition("e")
    return rf"{mantissa} \times 10^{{{int(power)}}}" if power else mantissa


def with_error(value: float, error: float) -> str:
    """The error has two digits, and the value ends at the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return number(value) if error == 0 else rf"{number(value)} \pm {number(error)}"
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    power = math.floor(math.log10(max(abs(value), error)))
    power = 0 if power in _PLAIN else power
    value, error = (round(part / 10.0**power, power - last) + 0.0 for part in (value, error))
    decimals = max(power - last, 0)
    both = rf"{value:.{decimals}f} \pm {error:.{decimals}f}"
    return rf"({both}) \times 10^{{{power}}}" if power else both


def table(rows: list[list[str]]) -> str:
    """The first row is the head. It needs no package."""
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    begin = r"\begin{tabular}{l" + "r" * (len(rows[0]) - 1) + "}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])


def parameters(values: dict[str, float], errors: dict[str, float]) -> str:
    rows = [[text(name), f"${with_error(value, errors[name])}$"] for name, value in values.items()]
    return table([["parameter", "value"], *rows])
