"""The `immopt` command. Exit status 0 is success, 1 a fit that did not converge, and 2 bad input."""

import argparse
import difflib
import importlib
import io
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from immopt import __version__
from immopt.cli.wording import in_message

_EXAMPLE = 'example: immopt fit decay "a*exp(-k*t) + c"'
_LISTS = ("--start", "--fix", "--bounds", "--prior")
_MEANT = {
    "--p0": "--start",
    "--guess": "--start",
    "--sep": "--delimiter",
    "--skiprows": "--lines",
    "--error": "--sigma",
}
_ASSIGNMENT = re.compile(
    r"\w+=(?:[-+.\deE]*|[-+]?(?:inf|nan))(?::.*|(?:\+/?-|±)[.\d].*)?|(?!y=)\w+=(?!.*\b[tx]\b)[^=]*"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A mistyped option of a command is named first, since the words after it are misread too."""
        known = self._option_string_actions
        for flag in (
            word.partition("=")[0] for word in args or () if word[:2] == "--" and word[2:] and " " in self.prog
        ):
            if (
                flag not in known
                and not self._subparsers
                and not (self.allow_abbrev and any(k.startswith(flag) for k in known))
            ):
                near = [k for k in known if k.startswith(flag)] or difflib.get_close_matches(
                    _MEANT.get(flag, flag), known, 1
                )
                self.error(f"unrecognized option {flag}" + (f"; did you mean {near[0]}?" if near else ""))
        return super().parse_known_args(args, namespace)


def _threshold(text: str) -> float | str:
    return text if text == "auto" else float(text)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--delimiter", metavar="CHARACTER", help="between cells; detected by default")
    parser.add_argument("--decimal", metavar="CHARACTER", help="the decimal mark; detected by default")
    parser.add_argument("--variable", metavar="NAME", help="which array of a MAT or NumPy file")
    parser.add_argument("--section", metavar="NAME", help="which table of several: a title, a number from 1, or all")
    parser.add_argument("--sheet", metavar="NAME", help="which sheet of a workbook")
    parser.add_argument("--header", type=int, metavar="LINE", help="the line of the names, or 0 for none")
    parser.add_argument("--dayfirst", action="store_const", const=True, help="01/02/2024 is in February")
    parser.add_argument("--monthfirst", action="store_const", const=False, dest="dayfirst", help="it is in January")
    parser.add_argument("--lines", metavar="FIRST:LAST", help="the lines that hold the data; no other then matters")
    parser.add_argument("--encoding", metavar="NAME", help="such as cp1251; detected by default")
    parser.add_argument("--comments", metavar="MARK", help="what begins a comment, such as //; '' for nothing")
    parser.add_argument("--thousands", metavar="MARK", help="what stands between groups of three digits")
    parser.add_argument(
        "--missing",
        action="append",
        default=[],
        metavar="CODE",
        help="a number or word that stands for a missing value",
    )


def _add_peaks(peaks: argparse.ArgumentParser) -> None:
    peaks.add_argument("file", help="as for fit")
    peaks.add_argument("--shape", default="pseudo_voigt", help="gaussian, lorentzian, pseudo_voigt, voigt or emg")
    peaks.add_argument("--background", default="line", help="none, constant, line, quadratic or shirley")
    peaks.add_argument("--count", type=int, metavar="N", help="the number of peaks; it is found by default")
    peaks.add_argument("--dips", action="store_true", help="allow negative peaks")
    peaks.add_argument("--t", "--x", metavar="COLUMN", help="the axis: a header, a number from 1, or row")
    peaks.add_argument("--y", metavar="COLUMN", help="the signal")
    peaks.add_argument("--range", metavar="LOW:HIGH", help="fit this part of the axis only")
    peaks.add_argument("--poisson", action="store_true", help="the data are counts")
    peaks.add_argument("--max-seconds", type=float, metavar="S", help="the most time")
    peaks.add_argument("--omit-nan", action="store_true", help="leave out rows with an empty cell")
    _add_reading(peaks)
    peaks.add_argument("--plot", metavar="FILE", help="save a picture, such as peaks.png")
    form = peaks.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print the result as JSON")
    form.add_argument("--csv", action="store_true", help="print a row for each peak")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="immopt", description="Fit a formula to a data file.", epilog=_EXAMPLE)
    parser.add_argument("--version", action="version", version=f"immopt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit a formula to a table", epilog=_EXAMPLE, allow_abbrev=False)
    fit.add_argument("file", help="a text table, a workbook, a MAT or NumPy file, a data set, or - for standard input")
    fit.add_argument("formula", help="in t (or x), or in the names of columns")
    for flag, shape, text in (
        ("--start", "NAME=VALUE", "starting values; the others are searched for"),
        ("--fix", "NAME=VALUE", "parameters to hold fixed, or to tie to others, as in c2=c1+1.2"),
        ("--bounds", "NAME=LOW:HIGH", "limits, either of which may be left out or depend on other parameters"),
        ("--prior", "NAME=VALUE:SIGMA", "values that were measured elsewhere; VALUE+-SIGMA serves too"),
    ):
        fit.add_argument(flag, nargs="+", action="extend", default=[], metavar=shape, help=text)
    fit.add_argument("--t", "--x", metavar="COLUMN", help="the predictor: a header, a number from 1, or row")
    for flag, shape, text in (
        ("--sigma", "COLUMN", "the standard deviations of the data, or one number for all, such as 0.1 or 2.0"),
        ("--sigma-t", "COLUMN", "the standard deviations of the predictor"),
        ("--shared", "NAME", "a parameter that has one value for all curves"),
    ):
        fit.add_argument(flag, action="append", default=[], metavar=shape, help=text)
    fit.add_argument(
        "--y",
        action="append",
        default=[],
        metavar="COLUMN",
        help="the data; --y A B are replicates, and --y A --y B two curves",
    )
    fit.add_argument("--range", metavar="LOW:HIGH", help="fit this part of the predictor only")
    fit.add_argument("--terms", metavar="N", help="fit a sum of N copies of the formula; LOW:HIGH chooses their number")
    fit.add_argument("--plus", metavar="FORMULA", help="what is added to those terms, such as a background")
    fit.add_argument("--group", metavar="COLUMN", help="fit a curve for each value in this column")
    fit.add_argument("--poisson", action="store_true", help="the data are counts")
    fit.add_argument("--trials", metavar="COLUMN", help="y counts successes in so many trials: a column, or n=NUMBER")
    fit.add_argument("--relative", action="store_true", help="the noise is in proportion to the signal")
    fit.add_argument(
        "--noise",
        choices=("normal", "poisson", "binomial", "quasipoisson", "quasibinomial", "correlated"),
        help="the kind of noise; the binomial ones need --trials",
    )
    fit.add_argument("--sigma-law", metavar="FORMULA", help="the noise at the model's value f, such as f**power")
    fit.add_argument("--groups", metavar="COLUMN", help="subjects or runs; the errors are for their one mean curve")
    fit.add_argument("--censored", metavar="COLUMN", help="-1 where the truth is below y, 1 where above, or else 0")
    fit.add_argument("--profile", action="store_true", help="give profile intervals too")
    fit.add_argument("--absolute-sigma", action="store_true", help="take sigma as it is, not just its proportions")
    fit.add_argument(
        "--huber", type=_threshold, metavar="GAMMA", help="make the fit robust, with this threshold or auto"
    )
    fit.add_argument("--max-seconds", type=float, metavar="S", help="the most time; the result is then the best so far")
    fit.add_argument("--omit-nan", action="store_true", help="leave out rows with an empty cell")
    _add_reading(fit)
    fit.add_argument("--plot", metavar="FILE", help="save a picture, such as fit.png or fit.pdf")
    fit.add_argument("--log", choices=("x", "y", "xy"), default="", help="the logarithmic axes of the picture")
    form = fit.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print the result as JSON")
    form.add_argument("--csv", action="store_true", help="print a row for each curve")

    _add_peaks(commands.add_parser("peaks", help="find the peaks of a spectrum", allow_abbrev=False))

    read = commands.add_parser("read", help="show how a file is read", allow_abbrev=False)
    read.add_argument("file", help="as for fit")
    _add_reading(read)

    commands.add_parser("compile", help="compile everything now, so that no first call has to wait")

    data = commands.add_parser("data", help="list the data sets, or fetch the toolbox's")
    fetch = data.add_subparsers(dest="action").add_parser("fetch", help="put the toolbox's files into the cache")
    fetch.add_argument("--from", dest="source", metavar="PATH", help="a copy of the toolbox: folder, zip or address")
    return parser


def _say(kind: str, text: object) -> None:
    line = in_message(" ".join(str(text).split()))
    print(f"immopt: {kind}: {line}", file=sys.stderr)


def _unambiguous(words: Sequence[str]) -> list[str]:
    """The words as argparse needs them. A list of NAME=VALUE ends where a word is none, so that the file may follow."""
    result: list[str] = []
    flag = None
    for word in words:
        if flag and word[:2] != "--" and (result[-1] == flag or _ASSIGNMENT.fullmatch(word)):
            result[len(result) - (result[-1] == flag) :] = [f"{flag}={word}"]
            continue
        flag = word if word in _LISTS else None
        # A formula may start with a minus sign. With a space before that, it is not taken for an option.
        result.append(f" {word}" if word[:1] == "-" and word[:2] != "--" and len(word) > 2 else word)
    return result


def _with_replicates(words: list[str]) -> list[str]:
    """`--y A B` becomes one value, with a line break between the columns. The file and the formula stay apart."""
    if words[:1] != ["fit"]:
        return words
    commands: Any = _parser()._subparsers
    takes_none = {
        flag
        for action in commands._group_actions[0].choices["fit"]._actions
        if action.nargs == 0
        for flag in action.option_strings
    }
    loose = [
        k
        for k in range(1, len(words))
        if words[k][:2] != "--" and (words[k - 1][:2] != "--" or words[k - 1] in takes_none or "=" in words[k - 1])
    ]
    result, spare, after_y = [], len(loose) - 2, False  # type: ignore[var-annotated]
    for k, word in enumerate(words):
        if after_y and k in loose and spare > 0:
            result[-1], spare = f"{result[-1]}\n{word}", spare - 1
        else:
            result.append(word)
            after_y = k > 0 and words[k - 1] == "--y"
    return result


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Its encoding may lack a letter of a name.
            stream.reconfigure(errors="backslashreplace")
    words, failure = _unambiguous(sys.argv[1:] if arguments is None else arguments), None
    with warnings.catch_warnings(record=True, action="default") as caught:
        try:
            options = _parser().parse_args(_with_replicates(words))
            status: int = importlib.import_module(f"immopt.cli.{options.command}_command").run(options)
        except (ValueError, OSError, MemoryError) as error:
            status, failure = 2, str(error) or "there is not enough memory"
        except KeyboardInterrupt:
            return 130
    for warning in caught:
        _say("warning", warning.message)
    if failure:
        _say("error", failure)
    return status
