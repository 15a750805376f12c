"""What the benchmarks share."""

import json
import platform
import statistics
import time
from pathlib import Path

import torch

OUT = Path("logs", "benchmarks")


def seconds(function, budget=1.0, least=3):
    """The median time of a call, after one call to warm up."""
    function()
    times, began = [], time.perf_counter()
    while len(times) < least or time.perf_counter() - began < budget:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def paired(first, second, rounds=5, budget=0.0):
    """Median times of two functions that take turns, so that a change in the machine's speed meets both."""
    first(), second()
    times, began = ([], []), time.perf_counter()
    while len(times[0]) < rounds or time.perf_counter() - began < budget:
        for function, record in zip((first, second), times, strict=True):
            start = time.perf_counter()
            function()
            record.append(time.perf_counter() - start)
    return tuple(map(statistics.median, times))


def report(name, results):
    machine = {"machine": platform.machine(), "torch": torch.__version__, "threads": torch.get_num_threads()}
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / f"{name}.json").write_text(json.dumps(machine | {"results": results}, indent=1))
