"""Where chunks of points run, and who hears of their progress."""

import collections
import concurrent.futures
import contextvars
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple


class Placement(NamedTuple):
    executor: concurrent.futures.Executor | None = None
    # Called with the numbers of points newly finished and newly queued.
    report: Callable[[int, int], None] | None = None


placement: contextvars.ContextVar[Placement] = contextvars.ContextVar("placement", default=Placement())  # noqa: B039


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _local_threads(workers: int) -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(workers, thread_name_prefix="jaxphase")


def run_jobs(function: Callable, jobs: Iterable[tuple], workers: int) -> Iterator[Any]:
    """Yield `function(*job)` in order. Only a few jobs exist at a time, which bounds the memory."""
    executor = placement.get().executor
    window = 4 * workers if executor is None else max(4 * workers, 64)
    executor = executor or _local_threads(workers)
    pending: collections.deque[concurrent.futures.Future] = collections.deque()
    try:
        for job in jobs:
            pending.append(executor.submit(function, *job))
            if len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
