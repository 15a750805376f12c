"""Race the minimisers from one initial state.

They are imaginary-time TDVP by both Gram routes, the natural gradient, L-BFGS and plain Adam.

  torchcps compare --model "ising(h=1)" --overlap 5
"""

import argparse

from torchcps.cli import printing
from torchcps.cli.parsing import add_options, settings_of
from torchcps.cli.printing import Result
from torchcps.runs.dispatch import run_settings
from torchcps.runs.options import options_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, options_of("compare"))


def execute(arguments: argparse.Namespace) -> Result:
    return run_settings(settings_of(arguments))


def summary(result: Result) -> str:
    rows = [["method", "energy", "gradient norm", "evaluations", "seconds", "status"]]
    for name, method in result["methods"].items():
        reached = (
            ["-", "-"]
            if method["energy"] is None
            else [f"{method['energy']:.13g}", f"{method['gradient_norm']:.1e}"]
        )
        rows.append(
            [name, *reached, method["evaluations"], f"{method['time']:.3f}", method["status"]]
        )
    exact = (
        [] if result["exact_energy"] is None else [f"Exact energy: {result['exact_energy']:.13g}"]
    )
    return "\n".join(
        [
            f"Minimisers at {printing.layout(result)}",
            printing.table(rows),
            *exact,
            printing.files(result),
        ]
    )


def cautions(result: Result) -> list[str]:
    return [
        f"{name}: {method['error']}"
        for name, method in result["methods"].items()
        if method["error"]
    ]
