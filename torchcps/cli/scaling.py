"""Extrapolate a series of ground states: the energy, the exponent kappa and the central charge.

torchcps scaling --model "ising(h=1)" --overlaps 2:8
"""

import argparse

from torchcps.cautions import UNRESOLVED_SERIES
from torchcps.cli import printing, scan
from torchcps.cli.parsing import add_options, settings_of
from torchcps.cli.printing import Result
from torchcps.runs.commands import run_command
from torchcps.runs.settings.options import options_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, options_of("scaling"))


def execute(arguments: argparse.Namespace) -> Result:
    return run_command(settings_of(arguments))


def summary(result: Result) -> str:
    lines = ["Series", _series_table(result), "Extrapolation", _fit_table(result)]
    return "\n".join([*lines, printing.files(result)])


def _series_table(result: Result) -> str:
    columns = [result[name] for name in ("sizes", "energies", "entropies", "correlation_lengths")]
    rows = [[result["varied"][0], "energy", "entropy", "correlation length"]]
    for size, energy, entropy, length in zip(*columns, strict=True):
        rows.append([size, f"{energy:.12f}", entropy, length])
    return printing.table(rows, digits=6)


def _fit_table(result: Result) -> str:
    rows = [
        ["phase", result["phase"]],
        ["energy", f"{result['energy']:.10f} +- {result['energy_error']:.1e}"],
    ]
    if result["exact_energy"] is not None:
        rows.append(["exact energy", f"{result['exact_energy']:.10f}"])
    for name in ("central_charge", "kappa"):
        value, error = result[name], result[f"{name}_error"]
        if value is not None:
            rows.append([name.replace("_", " "), f"{value:.4f} +- {error:.4f}"])
    return printing.table(rows)


def cautions(result: Result) -> list[str]:
    found = scan.cautions(result)
    if result["phase"] == "unresolved":
        found.append(UNRESOLVED_SERIES)
    return found
