"""Race the minimisers from one initial state.

They are imaginary-time TDVP by both Gram routes, the natural gradient, L-BFGS and plain Adam.

  torchcps compare --model "ising(h=1)" --overlap 5
"""

import argparse

from torchcps.cli import printing
from torchcps.cli.parsing import add_options, settings_of
from torchcps.cli.printing import Result
from torchcps.runs.commands import run_command
from torchcps.runs.settings.options import options_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, options_of("compare"))


def execute(arguments: argparse.Namespace) -> Result:
    return run_command(settings_of(arguments))


def summary(result: Result) -> str:
    rows = [["method", "energy", "gradient norm", "evaluations", "seconds", "status"]]
    for name, method in result["methods"].items():
        energy = gradient_norm = "-"
        if method["energy"] is not None:
            energy = f"{method['energy']:.13g}"
            gradient_norm = f"{method['gradient_norm']:.1e}"
        seconds = f"{method['time']:.3f}"
        rows.append([name, energy, gradient_norm, method["evaluations"], seconds, method["status"]])
    lines = [f"Minimisers at {printing.layout(result)}", printing.table(rows)]
    if result["exact_energy"] is not None:
        lines.append(f"Exact energy: {result['exact_energy']:.13g}")
    lines.append(printing.files(result))
    return "\n".join(lines)


def cautions(result: Result) -> list[str]:
    methods = result["methods"]
    return [f"{name}: {method['error']}" for name, method in methods.items() if method["error"]]
