"""Run a grid of ground states, or of quenches with --time.

Finished points are kept: a rerun with the same --out does only the rest.

  torchcps scan --model "-ZZ + h*X" --overlap 4 --vary h=0.5:1.5:21 --observe Z --workers 2
"""

import argparse

from torchcps.cli import printing
from torchcps.cli.parsing import add_options, settings_of
from torchcps.cli.printing import Result
from torchcps.runs import verdicts
from torchcps.runs.dispatch import run_settings
from torchcps.runs.options import options_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, options_of("scan"))


def execute(arguments: argparse.Namespace) -> Result:
    return run_settings(settings_of(arguments))


def summary(result: Result) -> str:
    points = [point for point in result["points"] if not point["error"]]
    evolving = "times" in points[0]
    names = (
        ["rate", "entropy"]
        if evolving
        else ["energy", "converged", "entropy", "correlation_length"]
    )
    rows = [[*result["varied"], *names, *points[0]["observables"]]]
    for point in points:
        cells = [*(point[name] for name in names), *point["observables"].values()]
        rows.append(
            [
                *(point[name] for name in result["varied"]),
                *(cell[-1] if evolving else cell for cell in cells),
            ]
        )
    title = (
        f"{len(points)} quenches, at their last time"
        if evolving
        else f"{len(points)} ground states"
    )
    shown = rows if len(rows) <= 60 else [rows[0], *printing.thinned(rows[1:])]
    return f"{title} (all in table.csv)\n{printing.table(shown)}\n{printing.files(result)}"


def cautions(result: Result) -> list[str]:
    found = []
    for point in result["points"]:
        place = verdicts.place_of(point, result["varied"])
        if point["error"]:
            found.append(f"{place} failed, and a rerun tries it again: {point['error']}")
        elif verdicts.is_unconverged(point) and not point.get("warnings"):
            found.append(f"{place} did not converge.")
        found += verdicts.doubts(point, result["varied"])
    return found
