"""Running the points of a scan on a Dask cluster.

The scheduler unpickles each task. So a task holds only bytes and a function that travels by value,
an outcome comes back as bytes too, and the scheduler needs neither torchcps nor torch.
"""

import asyncio
import contextlib
import logging
import pickle
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any

import torch

from torchcps.errors import InputError, warn
from torchcps.formats.state import StateRecord
from torchcps.runs.scans.points import Failure
from torchcps.runs.scans.workers import Outcomes
from torchcps.runs.settings.options import Settings
from torchcps.version import __version__

CONNECT_SECONDS = 15
ANSWER_SECONDS = 60  # a scheduler that is silent for this long counts as lost
QUIET_SECONDS = 5  # without a result, after which the scheduler is asked for its workers
POLL_SECONDS = 0.02

Reply = dict[str, Any]


def _remote_function() -> Callable[[str, bytes], Reply]:
    # A nested function is pickled by value. It must use no name of this module.
    def torchcps_point(version: str, payload: bytes) -> dict[str, Any]:
        import pickle
        import socket

        host = socket.gethostname()
        try:
            import torchcps

            if torchcps.__version__ != version:
                return {"host": host, "unfit": f"has torchcps {torchcps.__version__}"}
            import torch

            from torchcps.runs.scans.points import run_point
        except ImportError as error:
            return {"host": host, "unfit": f"cannot import torchcps ({error})"}
        outcome = pickle.dumps(run_point(*pickle.loads(payload)))
        return {"host": host, "torch": str(torch.__version__), "outcome": outcome}

    return torchcps_point


def on_cluster(points: dict[int, Settings], record: StateRecord | None, address: str) -> Outcomes:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install distributed"
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None

    releases = {_release(torch.__version__)}
    with _quiet_cancellation(), client:
        for index, reply in _replies(client, address, points, record):
            if isinstance(reply, Failure):
                yield index, reply
                continue
            # Every reply is checked, since workers may join at any time.
            if "unfit" in reply:
                raise InputError(
                    f"A Dask worker on {reply['host']} {reply['unfit']}. "
                    f"Install torchcps {__version__} on every worker, and restart them."
                )
            if _release(reply["torch"]) not in releases:
                releases.add(_release(reply["torch"]))
                warn(
                    f"A Dask worker on {reply['host']} has torch {reply['torch']}, "
                    f"and this process has {torch.__version__}. "
                    "Its results may differ in their last digits."
                )
            yield index, pickle.loads(reply["outcome"])


@contextlib.contextmanager
def _quiet_cancellation() -> Iterator[None]:
    """A client that loses its scheduler logs tracebacks, which bury our message."""

    def is_news(record: logging.LogRecord) -> bool:
        error = record.exc_info and record.exc_info[1]
        return not isinstance(error, asyncio.CancelledError | OSError)

    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched")]
    for logger in loggers:
        logger.addFilter(is_news)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_news)


def _release(version: str) -> str:
    return version.partition("+")[0]


def _replies(
    client: Any, address: str, points: dict[int, Settings], record: StateRecord | None
) -> Generator[tuple[int, Reply | Failure], None, None]:
    from distributed import as_completed

    function = _remote_function()
    futures = {}
    try:
        for index, settings in points.items():
            payload = pickle.dumps((settings, record))
            futures[client.submit(function, __version__, payload, pure=False)] = index
        finished = as_completed(futures, loop=client.loop)
        while futures:
            _wait_for_one(client, address, finished)
            future = next(finished)
            reply = _fetch(future)
            if reply is None:
                finished.add(future)
            else:
                yield futures.pop(future), reply
    except Exception as error:
        # Dask reports a lost scheduler in many types. Its client knows best what has happened.
        if client.status == "running" and not isinstance(error, OSError):
            raise
        raise ConnectionError(
            f"Lost the Dask scheduler at {address}. In a run folder the finished points are kept: "
            "'torchcps resume DIR --scheduler ADDRESS' does the rest."
        ) from error


def _wait_for_one(client: Any, address: str, finished: Any) -> None:
    """Workers may sit in a queue for hours, so their absence is a warning and not an error."""
    asked_at = time.monotonic()
    warned = False
    while not finished.has_ready():
        time.sleep(POLL_SECONDS)
        if time.monotonic() - asked_at < QUIET_SECONDS:
            continue
        has_workers = bool(client.nthreads(callback_timeout=ANSWER_SECONDS))
        if not has_workers and not warned:
            warn(
                f"The Dask scheduler at {address} has no workers, and the scan waits for some. "
                f"Start one with: dask worker {address}"
            )
        asked_at = time.monotonic()
        warned = not has_workers


def _fetch(future: Any) -> Reply | Failure | None:
    """None if the result went down with its worker, and is being computed again."""
    if future.status == "cancelled":
        raise ConnectionError("The scheduler has dropped its tasks.")
    if future.status in ("lost", "pending"):
        time.sleep(POLL_SECONDS)
        return None
    try:
        return future.result(timeout=ANSWER_SECONDS)
    except Exception as error:
        if future.status == "error":  # the scheduler has already tried other workers
            return Failure.of(error)
        if isinstance(error, TimeoutError):
            return None
        raise ConnectionError("A result could not be fetched.") from error
