"""Telling the user how far a batch or a slow search has come."""

import warnings
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from immopt.compiler.notice import is_watched


class Halt(Exception):
    """The batch is to end early."""


def wants_to_stop(callback: Callable[[Any], Any], argument: Any) -> bool:
    """A callback stops a fit by returning True or raising StopIteration."""
    try:
        answer = callback(argument)
    except StopIteration:
        return True
    return answer is True or answer is np.True_


class Progress:
    """A callback, and a tqdm bar that appears after a second, by default only on a terminal or in a notebook."""

    def __init__(
        self,
        total: int | None,
        wanted: bool | None = False,
        callback: Callable[[int], Any] | None = None,
        unit: str = "fit",
    ) -> None:
        self.total = total
        self.callback = callback
        self.due = perf_counter() + (0 if wanted else 1)
        self.wanted = is_watched() if wanted is None else wanted
        self.unit = unit
        self.bar: Any = None

    def show(self, done: int) -> None:
        if self.wanted and self.bar is None and perf_counter() >= self.due:
            with warnings.catch_warnings(action="ignore"):  # That a notebook lacks widgets. A bar of text will do.
                from tqdm.auto import tqdm

            self.bar = tqdm(total=self.total, initial=done, unit=self.unit, unit_scale=True)
        if self.bar is not None:
            self.bar.update(done - self.bar.n)
        if self.callback and wants_to_stop(self.callback, done):
            raise Halt

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
