"""Telling the exceptions of a function from those that only pass through it, such as Ctrl-C."""

import traceback


def interruption(error: BaseException) -> BaseException:
    """The Ctrl-C that Numba reports as a SystemError when it falls inside a call; or else the error."""
    cause: BaseException | None = error
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    return cause if isinstance(cause, KeyboardInterrupt) else error


def is_from_outside(error: BaseException) -> bool:
    """Whether an exception only passes through the function: Ctrl-C, a lack of memory, or a signal handler's.

    A signal handler is known by its arguments, among which is the frame that it has interrupted.
    """
    if isinstance(interruption(error), KeyboardInterrupt | MemoryError):
        return True
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for outer, inner in zip(frames, frames[1:], strict=False):
        for value in list(inner.f_locals.values()):
            if value is outer or (type(value) is tuple and any(entry is outer for entry in value)):
                return True
    return False


def absorb(error: Exception) -> None:
    """For an `except` that goes on without the function's value. What is not the function's own is raised again."""
    if is_from_outside(error):
        raise error
