"""Find a ground state.

torchcps ground --model "ising(h=1)" --overlap 6 --observe X,ZZ
"""

import argparse

from torchcps.cli import printing
from torchcps.cli.parsing import add_options, settings_of
from torchcps.cli.printing import Result
from torchcps.runs.dispatch import run_settings
from torchcps.runs.options import options_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, options_of("ground"))


def execute(arguments: argparse.Namespace) -> Result:
    return run_settings(settings_of(arguments))


def summary(result: Result) -> str:
    rows = [["energy per site", f"{result['energy']:.13g}"]]
    if (exact := result["exact_energy"]) is not None:
        rows.append(["exact", f"{exact:.13g}  (error {result['energy'] - exact:.1e})"])
    work = f"gradient norm {result['gradient_norm']:.1e} after {result['steps']} steps"
    rows.append(["converged", f"{printing.number(result['converged'])}  ({work})"])
    if result["variance"] is not None:
        rows.append(["energy variance", f"{result['variance']:.2e}  (0 for an eigenstate)"])
    rows += [
        ["entropy", result["entropy"]],
        ["correlation length", printing.number(result["correlation_length"], 6)],
    ]
    rows += [[f"<{name}>", value] for name, value in result["observables"].items()]
    if len(starts := result["starts"]) > 1:
        ends = sorted({f"{start['energy']:.10g}" for start in starts}, key=float)
        rows.append(
            [f"{len(starts)} starts ended at", ", ".join(ends[:4]) + (", ..." if ends[4:] else "")]
        )
    return f"Ground state at {printing.layout(result)}\n{printing.table(rows)}\n{printing.files(result)}"


def cautions(result: Result) -> list[str]:
    return result["warnings"]
