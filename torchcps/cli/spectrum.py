"""Find the gap and the lowest excitations.

Finished momenta are kept: a rerun with the same --out does only the rest.

  torchcps spectrum --model "ising(h=1.5)" --momenta 0:pi:13 --operator Z --workers 2
"""

import argparse

from torchcps.cli import printing
from torchcps.cli.parsing import add_options, settings_of
from torchcps.cli.printing import Result
from torchcps.digits import with_error
from torchcps.runs.commands import run_command
from torchcps.runs.settings.options import options_of

MAX_LEVELS = 6  # in the summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, options_of("spectrum"))


def execute(arguments: argparse.Namespace) -> Result:
    return run_command(settings_of(arguments))


def _without_momenta(result: Result) -> str:
    columns: Result = {"level": range(len(result["energies"]))}
    columns |= {"energy": list(map(with_error, result["energies"], result["errors"]))}
    columns |= {"weight": result["weights"]} if result["weights"] else {}
    rows = printing.table([list(columns), *zip(*columns.values(), strict=True)], digits=6)
    title = f"Levels above the ground state at {printing.layout(result)}"
    return "\n".join([title, rows, printing.files(result)])


def summary(result: Result) -> str:
    if not result["momenta"]:
        return _without_momenta(result)
    rows = []
    for n, momentum in enumerate(result["momenta"]):
        columns = (result[key][n][:MAX_LEVELS] for key in ("energies", "errors", "in_continuum"))
        levels = zip(*columns, strict=True)
        cells = [with_error(energy, error) + "*" * is_mixed for energy, error, is_mixed in levels]
        rows.append([momentum, *cells, *(result["weights"][n][:1] if result["weights"] else [])])
    header = ["momentum", *(f"level {n}" for n in range(len(cells)))]
    header += ["weight of level 0"] if result["weights"] else []
    place = result["gap_momentum"]  # that of a ring may be none of those that were asked for
    place = "" if place is None else f" at the momentum {place:.5g}"
    lines = [
        f"Excitations at {printing.layout(result)} (all in table.csv)",
        printing.table([header, *(printing.thinned(rows) if len(rows) > 20 else rows)], digits=6),
        *(["  * in the two-particle continuum"] if any(map(any, result["in_continuum"])) else []),
        f"Gap: {result['gap']:.7g}{place} (error bar {result['gap_error']:.1e})",
        printing.files(result),
    ]
    return "\n".join(lines)


def cautions(result: Result) -> list[str]:
    return result["warnings"]
