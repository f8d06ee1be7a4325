"""The advice of the library, in the words of the command line."""

import re

_OF_NOISE = {
    r"noise='poisson'": "--poisson",
    r"noise='binomial'": "--trials",
    r"noise='(\w+)'": r"--noise \1",
    r"sigma=lambda f, \w+: (?:np\.)?(f\*\*power|hypot\(floor, f\))": r'--sigma-law "\1"',
    r"a sigma with unknowns": "--sigma-law",
    r"a function as sigma": "--relative",
    r"\bgroups=": "--groups",
}
_FLAGS = {
    r"pass nan_policy='omit'": "use --omit-nan",
    r"dayfirst=True or dayfirst=False": "--dayfirst or --monthfirst",
    r"\blines=\((\d+), (\d+)\)": r"--lines \1:\2",
    r"\b(delimiter|decimal|variable|section|sheet|header|missing|encoding|lines)=(?=[\w'])": r"--\1 ",
    r"\b(delimiter|decimal|variable|section|sheet|header|missing|encoding|lines)=": r"--\1",
    r"\bsigma_t\b": "--sigma-t",
    r"\bp0\b": "--start",
}


def _replaced(text: str, patterns: dict[str, str]) -> str:
    for keyword, flag in patterns.items():
        text = re.sub(keyword, flag, text)
    return text


def in_message(text: str) -> str:
    return _replaced(text, _OF_NOISE | _FLAGS)


def in_report(text: str) -> str:
    """A report has the names of the parameters too, and one of them may be p0."""
    return _replaced(text, _OF_NOISE)
