"""Extrapolate a ladder of ground states: the energy, the exponent kappa and the central charge.

torchcps scaling --model "ising(h=1)" --overlaps 2:8
"""

import argparse

from torchcps.cli import printing, scan
from torchcps.cli.parsing import add_options, settings_of
from torchcps.cli.printing import Result
from torchcps.runs.dispatch import run_settings
from torchcps.runs.options import options_of
from torchcps.runs.verdicts import UNRESOLVED_LADDER


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, options_of("scaling"))


def execute(arguments: argparse.Namespace) -> Result:
    return run_settings(settings_of(arguments))


def summary(result: Result) -> str:
    columns = [result[name] for name in ("sizes", "energies", "entropies", "correlation_lengths")]
    ladder = [[result["varied"][0], "energy", "entropy", "correlation length"]]
    ladder += [
        [size, f"{energy:.12f}", *rest] for size, energy, *rest in zip(*columns, strict=True)
    ]
    rows = [
        ["phase", result["phase"]],
        ["energy", f"{result['energy']:.10f} +- {result['energy_error']:.1e}"],
    ]
    if result["exact_energy"] is not None:
        rows.append(["exact energy", f"{result['exact_energy']:.10f}"])
    for name in ("central_charge", "kappa"):
        if result[name] is not None:
            rows.append(
                [name.replace("_", " "), f"{result[name]:.4f} +- {result[name + '_error']:.4f}"]
            )
    return "\n".join(
        [
            "Ladder",
            printing.table(ladder, 6),
            "Extrapolation",
            printing.table(rows),
            printing.files(result),
        ]
    )


def cautions(result: Result) -> list[str]:
    return scan.cautions(result) + ([UNRESOLVED_LADDER] if result["phase"] == "unresolved" else [])
