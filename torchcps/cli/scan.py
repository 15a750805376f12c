"""Run a grid of ground states, or of quenches with --time.

Finished points are kept: a rerun with the same --out does only the rest.

  torchcps scan --model "-ZZ + h*X" --vary h=0.5:1.5:21 --observe Z --workers 2
  torchcps scan --model "heisenberg() + uniform(-1, 1, seed)*Z" --length 20 --vary seed=0:19
"""

import argparse

from torchcps.cautions import is_on_the_plane, is_unconverged
from torchcps.cli import printing
from torchcps.cli.parsing import add_options, settings_of
from torchcps.cli.printing import Result
from torchcps.digits import with_error
from torchcps.runs.commands import run_command
from torchcps.runs.scans.doubts import doubts, place_of
from torchcps.runs.settings.options import options_of

MAX_FULL_TABLE = 60  # lines, beyond which only a few are shown


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, options_of("scan"))


def execute(arguments: argparse.Namespace) -> Result:
    return run_command(settings_of(arguments))


def summary(result: Result) -> str:
    points = [point for point in result["points"] if not point["error"]]
    evolving = "times" in points[0]
    if evolving:
        title = f"{len(points)} quenches, at their last time"
        names = ["rate", "entropy"]
    else:
        title = f"{len(points)} ground states"
        names = ["energy", "converged", "entropy"]
        names += [] if printing.is_finite(points[0]) else ["correlation_length"]
    if is_on_the_plane(points[0]):
        names = [name for name in names if name not in ("rate", "entropy")]
    if "averages" in result:
        return "\n".join(
            [f"{title} (all in table.csv)", *_averages(result), printing.files(result)]
        )

    lattices = dict.fromkeys(point["lattice"] for point in points if point.get("lattice"))
    if lattices:
        title += f" on {', '.join(lattices)} {printing.closure(points[0])}"

    rows = []
    for point in points:
        varied = [point[name] for name in result["varied"]]
        values = {name: point[name] for name in names} | point["observables"]
        last = -1 if evolving else None
        cells = [
            value if name == "converged" else printing.measured(point, name, value, last)
            for name, value in (
                (name, one[-1] if evolving else one) for name, one in values.items()
            )
        ]
        rows.append(varied + cells)
    if len(rows) >= MAX_FULL_TABLE:
        rows = printing.thinned(rows)
    header = [*result["varied"], *dict.fromkeys([*names, *points[0]["observables"]])]
    table = printing.table([header, *rows])
    return "\n".join([f"{title} (all in table.csv)", table, printing.files(result)])


def _averages(result: Result) -> list[str]:
    axes, rows = [name for name in result["varied"] if name != "seed"], []
    for entry in result["averages"]:
        mean, error = (
            {name: one[-1] if "times" in entry else one for name, one in entry[key].items()}
            for key in ("mean", "standard_error")
        )
        names = [name for name in mean if not isinstance(mean[name], list)]
        cells = [with_error(mean[name], error[name]) for name in names]
        rows.append([*(entry[name] for name in axes), entry["seeds"], *cells])
    title = "Means over the seeds, with their standard errors (all in averages.csv)"
    return [title, printing.table([[*axes, "seeds", *names], *rows])]


def cautions(result: Result) -> list[str]:
    found = []
    for point in result["points"]:
        place = place_of(point, result["varied"])
        if point["error"]:
            found.append(f"{place} failed, and a rerun tries it again: {point['error']}")
        elif is_unconverged(point) and not point.get("warnings"):
            found.append(f"{place} did not converge.")
        found += doubts(point, result["varied"])
    return found
