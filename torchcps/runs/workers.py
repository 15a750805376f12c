"""Running the points of a scan: in this process, or on local processes.

A point travels as its settings, with its saved state if it has one, so workers need no shared disk.
"""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import torch

from torchcps.errors import InputError
from torchcps.runs import jobs
from torchcps.runs.folder import plain
from torchcps.runs.settings import Settings
from torchcps.states.cps import CPS

Outcome = tuple[int, dict[str, Any]]
Record = dict[str, Any] | None


def run_point(settings: Settings, record: Record) -> dict[str, Any]:
    """The result of one point, or {"error": message}."""
    threads = torch.get_num_threads()
    torch.set_num_threads(
        settings["threads"] or 1
    )  # the same everywhere, since rounding depends on it
    try:
        task = jobs.make_task(
            settings, None if record is None else CPS._from_record(record), watch=False
        )
        while not task.done:
            task.step()
        return plain(jobs.result_of(settings, task)) | {"error": None}
    except Exception as error:  # one point must not end the others
        kind = InputError if isinstance(error, InputError) else type(error)
        return {"error": f"{kind.__name__}: {error}"}
    finally:
        torch.set_num_threads(threads)


def in_process(points: dict[int, Settings], record: Record) -> Generator[Outcome, None, None]:
    for index, settings in points.items():
        yield index, run_point(settings, record)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it ends, however it does."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def on_processes(
    points: dict[int, Settings], record: Record, workers: int
) -> Generator[Outcome, None, None]:
    """Each worker is a pool of its own, so that a death names its point. That point gets one more try."""
    waiting, retried = list(points), set()
    running: dict[Future[dict[str, Any]], tuple[int, ProcessPoolExecutor]] = {}
    others = set(multiprocessing.active_children())

    def assign(pool: ProcessPoolExecutor | None) -> None:
        if waiting:
            pool = pool or ProcessPoolExecutor(
                1, multiprocessing.get_context("spawn"), _follow_parent
            )
            index = waiting.pop(0)
            running[pool.submit(run_point, points[index], record)] = index, pool
        elif pool:
            pool.shutdown(wait=False)

    try:
        for _ in range(min(workers, len(points))):
            assign(None)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, pool = running.pop(future)
                if not isinstance(future.exception(), BrokenProcessPool):
                    assign(pool)
                    yield index, future.result()
                    continue
                if index in retried:
                    yield index, {"error": "Its worker died twice. It may have run out of memory."}
                else:
                    retried.add(index)
                    waiting.insert(0, index)
                assign(None)
    finally:
        for process in set(multiprocessing.active_children()) - others if running else ():
            process.kill()
