"""`immopt data` and `immopt data fetch`."""

from argparse import Namespace

from immopt.files.datasets.catalog import TOOLBOX, describe
from immopt.files.datasets.fetching import fetch


def run(options: Namespace) -> int:
    if options.action == "fetch":
        failures = []
        for name in TOOLBOX:
            try:
                print(fetch(name, options.source))
            except ValueError as error:  # The other files may still be there.
                failures.append(str(error))
        if failures:
            raise ValueError("; ".join(dict.fromkeys(failures)))
    else:
        for name, rows, place, model, source in describe():
            print(f"{name}: {rows} rows, {place}\n    model: {model}\n    source: {source}")
    return 0
