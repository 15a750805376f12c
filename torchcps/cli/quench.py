"""Follow a state in real time.

torchcps quench --from "ising(h=1.5)" --model "ising(h=0.1)" --overlap 6 --time 4 --every 0.1
torchcps quench --state +x --model "-ZZ + Pulse([0, 0.5, 1], [0, 0.5, 0])*X" --width 9 --time 1 --observe X
"""

import argparse

from torchcps.cli import printing
from torchcps.cli.parsing import add_options, settings_of
from torchcps.cli.printing import Result
from torchcps.runs.dispatch import run_settings
from torchcps.runs.options import options_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, options_of("quench"))


def execute(arguments: argparse.Namespace) -> Result:
    return run_settings(settings_of(arguments))


def summary(result: Result) -> str:
    columns = {"time": result["times"], "rate": result["rate"], "exact rate": result["exact_rate"]}
    columns = (
        {name: column for name, column in columns.items() if column}
        | {"entropy": result["entropy"]}
        | result["observables"]
    )
    rows = [list(columns), *printing.thinned(list(zip(*columns.values(), strict=True)))]
    lines = [
        f"Quench at {printing.layout(result)}, in {result['steps']} steps",
        printing.table(rows, 6),
    ]
    if result["exact_rate"] and None not in result["rate"]:
        worst = max(
            abs(ours - exact)
            for ours, exact in zip(result["rate"], result["exact_rate"], strict=True)
        )
        lines.append(f"Largest error in the rate: {worst:.1e}")
    first, last = result["energy"][0], result["energy"][-1]
    drift = f"drift {max(abs(energy - first) for energy in result['energy']):.1e}"
    lines.append(
        f"Energy per site: {first:.10g} ({f'{last:.10g} at the end' if result['time_dependent'] else drift})"
    )
    if resolution := result["drive_resolution"]:
        lines.append(
            f"The drive was surveyed every {resolution:.2g}. For shorter features, use a Pulse or --max-step."
        )
    if integral := result["projection_error_integral"]:
        verdict = "no sign of trouble" if result["doubtful_from"] is None else "too large"
        lines.append(f"Integral of the projection error: {integral[-1]:.1e} ({verdict})")
    return "\n".join([*lines, printing.files(result)])


def cautions(result: Result) -> list[str]:
    return result["warnings"]
