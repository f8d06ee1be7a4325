"""Helper threads, and keeping BLAS's own threads out of their way.

`concurrent.futures` is not used, since it refuses work once the main thread has returned.
"""

import contextlib
import functools
import os
import queue
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

_TICK = 0.1  # Seconds between the calls of `meanwhile`.


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve(tasks: queue.SimpleQueue[Any], outcomes: queue.SimpleQueue[BaseException | None], end: object) -> None:
    while (task := tasks.get()) is not end:
        try:
            task()
            outcomes.put(None)
        except BaseException as error:
            outcomes.put(error)
        del task  # It may refer to the team.
    tasks.put(end)  # For the next thread.


class Team:
    """Threads that live for a `with` block. If none can be started, the calling thread does their work.

    Ctrl-C may fall before the block is entered or while it is left. So the threads also end when the team is garbage,
    and Python does not wait for them at its exit.
    """

    def __init__(self, size: int) -> None:
        self._tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._outcomes: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._end = weakref.ref(self, self._tasks.put)  # It is the last task.
        shared = self._tasks, self._outcomes, self._end
        with contextlib.suppress(RuntimeError):
            for _ in range(size):
                thread = threading.Thread(target=_serve, args=shared, name="immopt-worker", daemon=True)
                thread.start()
                self._threads.append(thread)

    def __enter__(self) -> "Team":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._tasks.put(self._end)
        for thread in self._threads:
            thread.join()

    def run(self, tasks: list[Callable[[], None]], meanwhile: Callable[[], Any] = bool) -> None:
        """Wait until all tasks are done, or raise the first exception of one."""
        for task in tasks:
            self._tasks.put(task) if self._threads else task()
        left = len(tasks) if self._threads else 0
        while left:
            try:
                error = self._outcomes.get(timeout=_TICK)
            except queue.Empty:
                pass
            else:
                if error:
                    raise error
                left -= 1
            meanwhile()


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """The limit belongs to the whole process, so the first user sets it and the last one lifts it.

    One helper thread does both for them, since threadpoolctl lets only the thread that set a limit lift it.
    """

    def __init__(self) -> None:
        self.forget_users()

    def forget_users(self) -> None:
        """A forked child has none of the threads that held the limit, or its lock."""
        self._lock = threading.Lock()
        self._users = 0

    def _set(self) -> None:
        self._limit = _libraries().limit(limits=1, user_api="blas")

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._helper = Team(1)
                self._helper.run([self._set])
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    with self._helper:
                        self._helper.run([self._limit.restore_original_limits])


one_blas_thread = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.forget_users)
