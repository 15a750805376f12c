"""Find a ground state.

torchcps ground --model "ising(h=1)" --observe X,ZZ
torchcps ground --model "heisenberg()" --spin 1 --accuracy 1e-8 --correlation Sz,Sz
torchcps ground --model "heisenberg() + 0.5*Z@0" --length 40 --observe "profile(Z)"
"""

import argparse

from torchcps.cautions import has_error_bars, is_on_the_plane
from torchcps.cli import printing
from torchcps.cli.parsing import add_options, settings_of
from torchcps.cli.printing import Result
from torchcps.digits import with_error
from torchcps.runs.commands import run_command
from torchcps.runs.settings.options import options_of

MAX_ENERGIES = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, options_of("ground"))


def execute(arguments: argparse.Namespace) -> Result:
    return run_command(settings_of(arguments))


def summary(result: Result) -> str:
    is_automatic = has_error_bars(result)
    energy = printing.measured(result, "energy", result["energy"])
    rows = [["energy per site", energy if is_automatic else f"{energy:.13g}"]]
    if not is_automatic and result["energy_error"] is not None:
        rows.append(["its error bar", f"{result['energy_error']:.1e}"])
    if (exact := result["exact_energy"]) is not None:
        rows.append(["exact", f"{exact:.13g}  (error {result['energy'] - exact:.1e})"])
    if (limit := result.get("extrapolation")) and limit["error"] < result["energy_error"] / 2:
        rows.append(["at an infinite bond", with_error(limit["energy"], limit["error"])])
    work = f"gradient norm {result['gradient_norm']:.1e} after {result['steps']} steps"
    if is_automatic and result["accuracy"]:
        work = f"to the accuracy {result['accuracy']:g}, after {result['steps']} steps"
    rows.append(["converged", f"{printing.number(result['converged'])}  ({work})"])
    if result["variance"] is not None:
        rows.append(["energy variance", f"{result['variance']:.2e}  (0 for an eigenstate)"])
    if not is_on_the_plane(result):
        rows.append(["entropy", printing.measured(result, "entropy", result["entropy"])])
    if printing.is_finite(result):
        rows.insert(1, ["total energy", f"{result['total_energy']:.13g}"])
    else:
        length = printing.measured(result, "correlation_length", result["correlation_length"])
        rows.append(["correlation length", printing.number(length, 6)])
    rows += printing.observables(result)
    starts = result["starts"]
    if len(starts) > 1 and not is_automatic:
        rows.append([f"{len(starts)} starts ended at", _lowest_energies(starts)])
    title = f"Ground state at {printing.layout(result)}"
    arrays = [*printing.correlation(result), *printing.profiles(result)]
    return "\n".join([title, printing.table(rows), *arrays, printing.files(result)])


def _lowest_energies(starts: list[Result]) -> str:
    distinct = sorted({f"{start['energy']:.10g}" for start in starts}, key=float)
    if len(distinct) > MAX_ENERGIES:
        distinct = [*distinct[:MAX_ENERGIES], "..."]
    return ", ".join(distinct)


def cautions(result: Result) -> list[str]:
    return result["warnings"]
