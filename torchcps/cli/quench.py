"""Follow a state in real time.

torchcps quench --from "ising(h=1.5)" --model "ising(h=0.1)" --time 4
torchcps quench --state +x --model "-ZZ + Pulse([0, 0.5, 1], [0, 0.5, 0])*X" --time 1 --observe X
torchcps quench --sequence sweep.json
"""

import argparse
import math

from torchcps.cautions import is_on_the_plane
from torchcps.cli import printing
from torchcps.cli.parsing import add_options, settings_of
from torchcps.cli.printing import Result
from torchcps.runs.commands import run_command
from torchcps.runs.settings.options import options_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_options(parser, options_of("quench"))


def execute(arguments: argparse.Namespace) -> Result:
    return run_command(settings_of(arguments))


def summary(result: Result) -> str:
    lines = [f"Quench at {printing.layout(result)}, in {result['steps']} steps", _table(result)]
    lines += printing.correlation(result, -1) + printing.profiles(result, -1)
    if result["exact_rate"] and None not in result["rate"]:
        pairs = zip(result["rate"], result["exact_rate"], strict=True)
        worst = max(abs(rate - exact) for rate, exact in pairs)
        lines.append(f"Largest error in the rate: {worst:.1e}")
    lines.append(_energy_line(result))
    if resolution := result["drive_resolution"]:
        lines.append(
            f"The drive was surveyed every {resolution:.2g}. "
            "For shorter features, use a Pulse or --max-step."
        )
    if result["accuracy"]:
        lines.append(printing.verdict(result))
    elif is_on_the_plane(result):
        onset = result["doubtful_from"]
        lines.append(
            "The sides agree at all times" if onset is None else f"Doubtful from t = {onset:g} on"
        )
    elif integral := result["projection_error_integral"]:
        verdict = "no sign of trouble" if result["doubtful_from"] is None else "too large"
        lines.append(f"Integral of the projection error: {integral[-1]:.1e} ({verdict})")
    lines.append(printing.files(result))
    return "\n".join(lines)


def _table(result: Result) -> str:
    columns = {"time": result["times"], "rate": result["rate"]}
    if result["exact_rate"]:
        columns["exact rate"] = result["exact_rate"]
    columns["entropy"] = result["entropy"]
    if is_on_the_plane(result):
        del columns["rate"], columns["entropy"]
    columns |= result["observables"]
    for name in set(columns) - {"time", "exact rate"}:
        columns[name] = [printing.measured(result, name, x, n) for n, x in enumerate(columns[name])]
    rows = list(zip(*columns.values(), strict=True))
    return printing.table([list(columns), *printing.thinned(rows)], digits=6)


def _energy_line(result: Result) -> str:
    energies = [one for one in result["energy"] if one is not None] or [math.nan]
    if result["time_dependent"]:
        change = f"{energies[-1]:.10g} at the end"
    else:
        drift = max(abs(energy - energies[0]) for energy in energies)
        change = f"drift {drift:.1e}"
    return f"Energy per site: {energies[0]:.10g} ({change})"


def cautions(result: Result) -> list[str]:
    return result["warnings"]
