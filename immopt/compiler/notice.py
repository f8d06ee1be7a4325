"""Telling a person at a terminal or in a notebook, once, that the wait is the compiler's."""

import sys
from typing import Any

from numba.core import event

_TEXT = "immopt: compiling, which takes a few seconds and is kept for next time (`immopt compile` does it all at once)"


def is_watched() -> bool:
    """Whether someone is likely to be looking at stderr."""
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()


class _Notice(event.Listener):
    said = False

    def on_start(self, started: Any) -> None:
        if not _Notice.said and is_watched():
            _Notice.said = True
            print(_TEXT, file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


def announced() -> Any:
    """A context in which compiling is announced. Loading from the cache is not."""
    return event.install_listener("numba:compile", _Notice())


def silence() -> None:
    _Notice.said = True
