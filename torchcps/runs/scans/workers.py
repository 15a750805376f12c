"""Running the points of a grid in this process, or on local processes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool

from torchcps.formats.state import StateRecord
from torchcps.runs.scans.points import Failure, Outcome, run_point
from torchcps.runs.settings.options import Settings

# The index and the outcome of each point as it finishes. Closing it stops the rest.
Outcomes = Generator[tuple[int, Outcome], None, None]


def in_process(points: dict[int, Settings], record: StateRecord | None) -> Outcomes:
    for index, settings in points.items():
        yield index, run_point(settings, record)


def on_processes(points: dict[int, Settings], record: StateRecord | None, workers: int) -> Outcomes:
    """Each worker is a pool of its own, so that a death names its point, which is tried again."""
    waiting = list(points)
    retried: set[int] = set()
    running: dict[Future[Outcome], tuple[int, ProcessPoolExecutor]] = {}
    other_children = set(multiprocessing.active_children())

    def assign_next(pool: ProcessPoolExecutor | None) -> None:
        if waiting:
            pool = pool or _new_worker()
            index = waiting.pop(0)
            running[pool.submit(run_point, points[index], record)] = index, pool
        elif pool:
            pool.shutdown(wait=False)

    try:
        for _ in range(min(workers, len(points))):
            assign_next(None)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, pool = running.pop(future)
                has_died = isinstance(future.exception(), BrokenProcessPool)
                if not has_died:
                    assign_next(pool)
                    yield index, future.result()
                    continue
                if index in retried:
                    yield index, Failure("Its worker died twice. It may have run out of memory.")
                else:
                    retried.add(index)
                    waiting.insert(0, index)
                assign_next(None)
    finally:
        if running:
            for process in set(multiprocessing.active_children()) - other_children:
                process.kill()


def _new_worker() -> ProcessPoolExecutor:
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, initializer=_follow_parent)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it ends, however it does."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
