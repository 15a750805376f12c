"""What the benchmarks share."""

import json
import platform
import statistics
import time
from pathlib import Path

import torch

OUT = Path("logs", "benchmarks")


def in_turns(functions, rounds=5, budget=0.0, clock=time.perf_counter):
    """The times of each function.

    They take turns, so that a change in the machine's speed meets them all.
    """
    times, began = [[] for _ in functions], clock()
    while len(times[0]) < rounds or clock() - began < budget:
        for function, record in zip(functions, times, strict=True):
            start = clock()
            function()
            record.append(clock() - start)
    return times


def seconds(function, budget=1.0, least=3, clock=time.perf_counter):
    """The median time of a call, after one call to warm up."""
    function()
    return statistics.median(in_turns([function], least, budget, clock)[0])


def paired(first, second, rounds=5, budget=0.0):
    """Median times of two functions that take turns, after one call each to warm up."""
    first(), second()
    return tuple(map(statistics.median, in_turns([first, second], rounds, budget)))


def report(name, results):
    machine = {
        "machine": platform.machine(),
        "torch": torch.__version__,
        "threads": torch.get_num_threads(),
    }
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / f"{name}.json").write_text(json.dumps(machine | {"results": results}, indent=1))


def timed(function, *arguments, **options):
    """Its value, and the seconds of that one call."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start
