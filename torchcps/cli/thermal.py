"""Find thermodynamics at several temperatures, in one cooling run.

torchcps thermal --model "ising(h=1)" --betas 0.5,1,2,4 --observe X
torchcps thermal --model "SxSx + SySy + SzSz" --temperatures 0.3:2:18 --observe "susceptibility(Sz)"
"""

import argparse

from torchcps.cautions import has_error_bars
from torchcps.cli import printing
from torchcps.cli.parsing import add_options, settings_of
from torchcps.cli.printing import Result
from torchcps.runs.commands import run_command
from torchcps.runs.settings.options import options_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, options_of("thermal"))


def execute(arguments: argparse.Namespace) -> Result:
    return run_command(settings_of(arguments))


def summary(result: Result) -> str:
    names = ("energy", "free_energy", "entropy", "specific_heat")
    series = {name: result[name] for name in names} | result["observables"]
    columns = {name: result[f"{name}s"] for name in ("beta", "temperature")}
    for name, values in series.items():
        columns[name] = [printing.measured(result, name, x, n) for n, x in enumerate(values)]
    if result["betas"][0] == 0:  # JSON's null stands for either infinity
        columns["free_energy"][0] = "-inf"
    rows = printing.thinned(list(zip(*columns.values(), strict=True)))
    lines = [
        f"Thermal states at {printing.layout(result)}",
        printing.table([list(columns), *rows], digits=7),
    ]
    lines += printing.correlation(result, -1) + printing.profiles(result, -1)
    lines += [printing.verdict(result)] if has_error_bars(result) else []
    return "\n".join([*lines, printing.files(result)])


def cautions(result: Result) -> list[str]:
    return result["warnings"]
