"""torchcps against TeNPy, each at its cheapest settings that meet an accuracy.

    python -m experiments.race [race ...]                      time the settings in entries.py
    python -m experiments.race --tune [side] [race ...]        search for better ones; print them

Models are built before the clock starts, and errors are taken after it stops.
"""

import argparse
import statistics
import time
import warnings
from dataclasses import asdict
from functools import partial

from experiments.entries import ENTRIES
from experiments.tasks import TASKS
from experiments.timing import in_turns, report
from experiments.tuning import GRIDS, attempt, tune

SIDES = ("torchcps", "tenpy")


def choose(side, accuracy, candidates):
    """The fastest candidate that meets the accuracy, or else the closest.

    This also warms each of them up.
    """
    trials = [attempt(side, settings) for settings in candidates]
    met = [trial for trial in trials if trial.error <= accuracy]
    if not met:
        return min(trials, key=lambda trial: trial.error)
    if len(met) > 1:
        for trial in met:  # again, since the first run paid for caches and compilation
            run = partial(side.run, **trial.settings)
            trial.seconds = statistics.median(
                in_turns([run], rounds=1, budget=0.3, clock=time.process_time)[0]
            )
    return min(met, key=lambda trial: trial.seconds)


def race(task, candidates, budget=2.0):
    """Each side's settings, error and times, and the ratio in each pair of turns if both meet the
    accuracy.
    """
    chosen = {name: choose(task.sides[name], task.accuracy, candidates[name]) for name in SIDES}
    results = {"task": task.title, "accuracy": task.accuracy}
    for name, trial in chosen.items():
        results[name] = {
            "settings": trial.settings,
            "error": trial.error,
            "met": trial.error <= task.accuracy,
        }

    runners = [name for name in SIDES if results[name]["met"]]
    if runners:
        rounds = 3 if max(chosen[name].seconds for name in runners) > 5 else 5
        runs = [partial(task.sides[name].run, **chosen[name].settings) for name in runners]
        for name, samples in zip(runners, in_turns(runs, rounds, budget), strict=True):
            results[name] |= {"seconds": statistics.median(samples), "samples": samples}
    if len(runners) == 2:
        ours, theirs = (results[name]["samples"] for name in SIDES)
        results["ratios"] = [their / our for our, their in zip(ours, theirs, strict=True)]
    return results


def figure(value):
    """Two significant digits, with no exponent."""
    return f"{float(f'{value:.2g}'):g}"


def power(value, digits=1):
    return f"{value:.{digits}e}".replace("e-0", "e-")


def side_cell(side):
    settings = ", ".join(f"{name}={value}" for name, value in side["settings"].items())
    if not side["met"]:
        return f"not reached: {power(side['error'])} at `{settings}`"
    return f"{figure(side['seconds'])} s: `{settings}`"


def ratio_cell(results):
    if ratios := results.get("ratios"):
        return (
            f"{figure(statistics.median(ratios))} "
            f"({figure(min(ratios))} to {figure(max(ratios))}, {len(ratios)} pairs)"
        )
    if results["tenpy"]["met"]:
        return "TeNPy wins"
    return "torchcps wins" if results["torchcps"]["met"] else "neither"


def table(races):
    rows = [
        ["task", "accuracy", "torchcps", "TeNPy", "TeNPy ÷ torchcps: median (range)"],
        ["---"] * 5,
    ]
    for results in races:
        sides = [side_cell(results[name]) for name in SIDES]
        rows.append([results["task"], power(results["accuracy"], 0), *sides, ratio_cell(results)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def print_tuned(name, side):
    """Prints lines for entries.py."""
    task = TASKS[name]()
    best = tune(task.sides[side], task.accuracy, GRIDS[side][name], known=ENTRIES[side][name])
    report(f"tune-{name}-{side}", [asdict(trial) for trial in best])
    print(f"{name}, {side}")
    for trial in best:
        verdict = "" if trial.error <= task.accuracy else ": not reached"
        print(
            f"    {trial.settings},  # {figure(trial.seconds)} s of CPU, "
            f"error {power(trial.error)}{verdict}",
            flush=True,
        )


def main(words=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--tune", action="store_true", help="search the grids in tuning.py")
    parser.add_argument(
        "names",
        nargs="*",
        help=f"races: {', '.join(TASKS)}. With --tune also sides: {', '.join(SIDES)}",
    )
    arguments = parser.parse_intermixed_args(words)
    if unknown := set(arguments.names) - {*TASKS, *(SIDES if arguments.tune else ())}:
        parser.error(f"no such race: {', '.join(sorted(unknown))}. Choose from {', '.join(TASKS)}")
    names = [name for name in arguments.names if name in TASKS] or list(TASKS)

    if arguments.tune:
        for name in names:
            for side in [side for side in SIDES if side in arguments.names] or SIDES:
                print_tuned(name, side)
        return

    races = []
    for name in names:
        races.append(race(TASKS[name](), {side: ENTRIES[side][name] for side in SIDES}))
        report(f"race-{name}", races[-1])
        print(f"{name}: {ratio_cell(races[-1])}", flush=True)
    print(f"\n{table(races)}")


if __name__ == "__main__":
    warnings.simplefilter(
        "ignore"
    )  # rough tolerances are the point here, and every answer is checked
    main()
