"""Commands in processes of their own, and what they leave in a run folder."""

import os
import subprocess
import sys
import time
from pathlib import Path

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

ROOT = Path(__file__).parents[2]


def launch(*words, module="torchcps", **options):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-m", module, *map(str, words)], env=environment, **(streams | options)
    )


def wait_until(condition, process, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def rows(folder):
    try:
        return (Path(folder) / "history.csv").read_text().count("\n") - 1
    except FileNotFoundError:
        return 0


def events(folder):
    """Every point in the event files as it lies there, with none of TensorBoard's purging."""
    files = sorted((Path(folder) / "tensorboard").glob("events*"))
    loaded = (event for file in files for event in LegacyEventFileLoader(str(file)).Load())
    return [
        (value.tag, event.step, value.simple_value)
        for event in loaded
        for value in event.summary.value
    ]


def record(folder):
    return {table.name: table.read_text() for table in Path(folder).glob("*.csv")}, events(folder)
