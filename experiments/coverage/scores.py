"""Run a case and judge it, and sum up many."""

import math
import re
import statistics
import time
import warnings

import numpy as np
import torch

import torchcps as tc
from experiments.coverage.cases import draw_case, kind_of

SILENT_MISS = 10  # bars
# These warnings tell what the levels mean, and cast no doubt on their values.
REMARKS = ("continuum", "domain wall")


def warm_up():
    """Compile the engine, so that no case is timed for it."""
    torch.set_num_threads(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for model in ("ising(h=2)", "-ZZ + 2*Y + 0.3*XY"):
            tc.evolve(tc.ground_state(model, accuracy=1e-4), "-ZZ + X", [0.1], ["X"], budget=1)


def judged(comparison):
    """The entry of a comparison that is worst against its bar."""
    value, bar, exact, resolution = np.broadcast_arrays(*map(np.ravel, comparison))
    error = np.abs(value - exact)
    with np.errstate(invalid="ignore"):
        ratios = error / (bar + resolution)
    # An infinite bar covers even an infinite value. Nothing covers NaN.
    ratios[np.isposinf(bar) & np.isinf(error)] = 0
    ratios[np.isnan(ratios)] = math.inf
    worst = ratios.argmax()
    return {
        "value": float(value[worst]),
        "bar": float(bar[worst]),
        "exact": float(exact[worst]),
        "error / bar": float(ratios[worst]),
        "resolved": bool(error[worst] > resolution[worst]),
    }


def with_stated_bar(entry, messages):
    """A gradient has no bar of its own, but a warning may name its error."""
    stated = [
        float(x) for text in messages for x in re.findall(r"state may be off by (\S+):", text)
    ]
    natural = 1e3 * (entry["bar"] - 0.01 * abs(entry["exact"]))
    shares = (x for text in messages for x in re.findall(r"off by (\S+) of its natural", text))
    bar = max([entry["bar"], *stated, *(natural * float(share) for share in shares)])
    return entry | {"bar": bar, "error / bar": entry["error / bar"] * entry["bar"] / bar}


def score(seed, budget, index):
    case, variables = draw_case(seed, index, budget), {"tc": tc, "torch": torch}
    numbers, exception = {}, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.process_time()
        try:
            exec(case.code, variables)
            seconds = time.process_time() - began
            numbers = {name: judged(entry) for name, entry in case.compare(**variables).items()}
        except Exception as error:
            seconds, exception = time.process_time() - began, f"{type(error).__name__}: {error}"
    messages = [str(each.message) for each in caught if issubclass(each.category, RuntimeWarning)]
    if "gradient" in numbers:
        numbers["gradient"] = with_stated_bar(numbers["gradient"], messages)
    warned = any(not any(remark in message for remark in REMARKS) for message in messages)
    worst = max((entry["error / bar"] for entry in numbers.values()), default=math.inf)
    return {
        "index": index,
        "kind": kind_of(index),
        "family": case.family,
        "covered": worst <= 1,
        "silent miss": worst > SILENT_MISS and not warned and not exception,
        "error / bar": worst,
        "warned": warned,
        "seconds": seconds,
        "time / budget": seconds / (budget * case.code.count("budget=")),  # each call has its own
        "numbers": numbers,
        "warnings": messages,
        "exception": exception,
        "code": case.code,
    }


def summary(rows):
    """The median takes each quantity at its worst entry, if its error can be resolved."""
    entries = [entry for row in rows for entry in row["numbers"].values() if entry["resolved"]]
    widths = [1 / entry["error / bar"] if entry["error / bar"] else math.inf for entry in entries]
    return {
        "cases": len(rows),
        "covered": sum(row["covered"] for row in rows),
        "silent misses": sum(row["silent miss"] for row in rows),
        "exceptions": sum(row["exception"] is not None for row in rows),
        "share warned": statistics.fmean(row["warned"] for row in rows),
        "median bar/error": statistics.median(widths) if widths else math.nan,
        "most time/budget": max(row["time / budget"] for row in rows),
    }
