"""The `immopt` command. Exit status 0 is success, 1 a fit that did not converge, and 2 bad input."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from immopt import __version__

_EXAMPLE = 'example: immopt fit decay "a*exp(-k*t) + c" --start a=1 k=1 c=0'


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="immopt", description="Fit a formula to a data file.", epilog=_EXAMPLE)
    parser.add_argument("--version", action="version", version=f"immopt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    fit = commands.add_parser("fit", help="fit a formula to a table", epilog=_EXAMPLE, allow_abbrev=False)
    fit.add_argument("file", help="a text table, a MAT-file or the name of a data set")
    fit.add_argument("formula", help="in t (or x), or in the names of columns")
    for flag, shape, text in (
        ("--start", "NAME=VALUE", "a starting value for each parameter"),
        ("--fix", "NAME=VALUE", "parameters to hold fixed"),
        ("--bounds", "NAME=LOW:HIGH", "limits, either of which may be left out"),
    ):
        fit.add_argument(flag, nargs="+", action="extend", default=[], metavar=shape, help=text)
    fit.add_argument("--t", "--x", metavar="COLUMN", help="the predictor: a header, or a number from 1 (default 1)")
    fit.add_argument("--y", default="2", metavar="COLUMN", help="the data (default 2)")
    fit.add_argument("--sigma", metavar="COLUMN", help="the standard deviations of the data")
    fit.add_argument("--absolute-sigma", action="store_true", help="take sigma as it is, not just its proportions")
    fit.add_argument("--huber", type=float, metavar="GAMMA", help="make the fit robust, with this threshold")
    fit.add_argument("--omit-nan", action="store_true", help="leave out rows with an empty cell")
    fit.add_argument("--delimiter", metavar="CHARACTER", help="between cells; detected by default")
    fit.add_argument("--decimal", metavar="CHARACTER", help="the decimal mark; detected by default")
    fit.add_argument("--variable", metavar="NAME", help="which variable of a MAT-file")
    fit.add_argument("--plot", metavar="FILE", help="save a picture, such as fit.png or fit.pdf")
    fit.add_argument("--json", action="store_true", help="print the result as JSON")

    data = commands.add_parser("data", help="list the data sets, or fetch the toolbox's")
    fetch = data.add_subparsers(dest="action").add_parser("fetch", help="put the toolbox's files into the cache")
    fetch.add_argument("--from", dest="source", metavar="PATH", help="a copy of the toolbox: folder, zip or address")
    return parser


def _say(kind: str, text: object) -> None:
    print(f"immopt: {kind}: {' '.join(str(text).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    # A formula may start with a minus sign. With a space before that, argparse does not take it for an option.
    words = [f" {word}" if word[:1] == "-" and word[:2] != "--" and len(word) > 2 else word for word in words]
    try:
        with warnings.catch_warnings(record=True, action="default") as caught:
            options = _parser().parse_args(words)
            status: int = importlib.import_module(f"immopt.cli.{options.command}_command").run(options)
    except (ValueError, OSError, MemoryError) as error:
        _say("error", error)
        return 2
    except KeyboardInterrupt:
        return 130
    for warning in caught:
        _say("warning", warning.message)
    return status
