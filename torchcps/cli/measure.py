"""Measure a saved state, or the latest state of a run folder. It writes no file but a picture.

torchcps measure logs/my-run --observe X,Z@0 --correlation Z,Z --connected --distance 30
torchcps measure logs/my-run --string-order "Sz,exp(1j*pi*Sz)" --samples 5 --sites 40 --json
"""

import argparse
import itertools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchcps.cautions import is_on_the_plane
from torchcps.cli import printing
from torchcps.cli.parsing import add_options
from torchcps.cli.printing import Result
from torchcps.errors import InputError
from torchcps.runs.settings import values

if TYPE_CHECKING:
    from torchcps.states.cps import CPS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("state", type=Path, metavar="STATE", help="a run folder or a saved state")
    add_options(parser, ["observe"])
    add("--model", metavar="TEXT", help="the energy and its variance under this Hamiltonian")
    add("--correlation", metavar="A,B", help="the two-point function of A and B")
    add("--connected", action="store_true", help="subtract the product of the means from it")
    add(
        "--string-order",
        metavar="END,MIDDLE",
        help="the string with END on its two ends and MIDDLE between them",
    )
    add("--distance", metavar="R", default="20", help="the largest distance of both (default: 20)")
    add("--structure-factor", metavar="A", help="the static structure factor of A")
    add(
        "--momenta",
        metavar="GRID",
        help="FIRST:LAST:COUNT or a list (default: 17 from 0 to pi). On a lattice, for qx and qy "
        "(default: 9 up to pi, or up to 4 pi/3 if its cells are hexagons)",
    )
    add("--density-matrix", metavar="0,1", help="the reduced density matrix of these sites")
    add(
        "--samples",
        metavar="N",
        help="draw this many configurations, with 0 for up along the basis axis",
    )
    add(
        "--sites",
        metavar="N",
        help="the sites in each, or on a lattice its columns (default: 20, or all of them)",
    )
    add("--seed", metavar="N", default="0", help="the seed of the samples (default: 0)")
    add("--picture", type=Path, metavar="FILE", help="draw the first of --observe, and a sample")
    add("--device", default="auto", help="auto, cpu, cuda or cuda:N (default: auto)")


def _site_list(value: str) -> list[int]:
    return values.grid(value, values.count)


def _read(arguments: argparse.Namespace, name: str, parse: values.Parser) -> Any:
    try:
        return parse(getattr(arguments, name))
    except InputError as error:
        flag = "--" + name.replace("_", "-")
        raise InputError(f"{flag}: {str(error).rstrip('.')}.") from None


def _parts(tensor: Any) -> dict[str, Any]:
    """JSON has no complex numbers."""
    if tensor.is_complex():
        return {"values": tensor.real, "imaginary": tensor.imag}
    return {"values": tensor}


def execute(arguments: argparse.Namespace) -> Result:
    # These import torch.
    from torchcps.formats.results import plain
    from torchcps.runs.draw import draw_state
    from torchcps.runs.entries import layout_of
    from torchcps.runs.results import measure_state
    from torchcps.states.cps import CPS

    state = CPS.load(arguments.state, device=arguments.device).requires_grad_(False)
    observe = _read(arguments, "observe", values.texts) if arguments.observe else []
    measured = measure_state(state, observe)
    result: Result = {
        "command": "measure",
        **layout_of(state),
        "entropy": measured["entropy"],
        "correlation_length": measured["correlation_length"],
        "schmidt_values": None if state.lattice == "plane" else state.schmidt_values(),
        **{name: measured[name] for name in ("observables", "profiles") if name in measured},
    }
    if arguments.picture:
        result["picture"] = str(draw_state(arguments.picture, state, observe))
    return plain(result | _measure_on_request(state, arguments))


def _measure_on_request(state: "CPS", arguments: argparse.Namespace) -> Result:
    from torchcps.runs.entries import distances_of
    from torchcps.runs.inputs import longest_distance

    result: Result = {}
    distance = _read(arguments, "distance", values.size)
    reach = longest_distance(state, distance)
    if arguments.model:
        result["energy"] = state.energy(arguments.model)
    if arguments.model and state.lattice != "plane":
        result["variance"] = state.variance(arguments.model).clamp_min(0)
    if arguments.correlation:
        first, second = _read(arguments, "correlation", values.pair)
        correlation = state.correlation(first, second, reach, connected=arguments.connected)
        result["correlation"] = {"distances": distances_of(state, distance)} | _parts(
            correlation.flatten()
        )
    if arguments.string_order:
        ends, middle = _read(arguments, "string_order", values.pair)
        order = state.string_order(ends, middle, reach)
        result["string_order"] = {"distances": list(range(1, len(order) + 1))} | _parts(order)
    if arguments.structure_factor:
        momenta = _momenta(state, arguments)
        factor = state.structure_factor(arguments.structure_factor, momenta)
        result["structure_factor"] = {"momenta": momenta} | _parts(factor)
    if arguments.density_matrix:
        sites = _read(arguments, "density_matrix", _site_list)
        result["density_matrix"] = {"sites": sites} | _parts(state.density_matrix(sites))
    if arguments.samples:
        count = _read(arguments, "samples", values.size)
        length = None if state.layout.is_finite else 20
        length = _read(arguments, "sites", values.size) if arguments.sites else length
        seed = _read(arguments, "seed", values.count)
        result["samples"] = state.sample(count, length, seed=seed)
    return result


def _momenta(state: "CPS", arguments: argparse.Namespace) -> list[Any]:
    lattice = state.layout.frame.lattice
    if arguments.momenta is None:
        arguments.momenta = f"0:{lattice.geometry.corner}:9" if lattice else f"0:{math.pi}:17"
    momenta = _read(arguments, "momenta", values.momenta)
    system = state.layout.system
    axes = system.points().shape[1] if system.extent else 2 if lattice else 1
    return [list(one) for one in itertools.product(momenta, repeat=axes)] if axes > 1 else momenta


def summary(result: Result) -> str:
    rows = [
        [name.replace("_", " "), result[name]]
        for name in ("energy", "variance", "entropy", "correlation_length")
        if name in result and not (name == "correlation_length" and printing.is_finite(result))
    ]
    rows = [row for row in rows if row[0] != "entropy" or not is_on_the_plane(result)]
    rows += printing.observables(result)
    lines = [
        f"State at {printing.layout(result)}",
        printing.table(rows),
        *printing.profiles(result),
    ]
    for name in ("correlation", "string_order", "structure_factor"):
        if columns := result.get(name):
            lines.append(name.replace("_", " ").capitalize())
            if name == "structure_factor" and result.get("lattice"):
                lines.append(_over_the_plane(columns))
            else:
                lines.append(printing.table([list(columns), *zip(*columns.values(), strict=True)]))
    if matrix := result.get("density_matrix"):
        lines += ["Density matrix, real part", printing.table(matrix["values"], 5)]
        lines += ["Imaginary part", printing.table(matrix["imaginary"], 5)]
    if "samples" in result:
        lines.append("Samples")
        lines += [line for sample in result["samples"] for line in _sample_lines(sample)]
    if "picture" in result:
        lines.append(f"Picture: {result['picture']}")
    return "\n".join(lines)


def _over_the_plane(columns: Result) -> str:
    side = math.isqrt(len(columns["values"]))
    momenta = [qy for _, qy in columns["momenta"][:side]]
    rows = [[qy, *columns["values"][n::side]] for n, qy in enumerate(momenta)]
    return printing.table([["qy \\ qx", *momenta], *rows], digits=4)


def _sample_lines(sample: list[Any]) -> list[str]:
    """On a lattice, a grid with x to the right, and an empty line."""
    if not isinstance(sample[0], list):
        return ["  " + " ".join(map(str, sample))]
    rows = zip(*sample, strict=True)
    cells = (
        ["".join(map(str, one)) if isinstance(one, list) else str(one) for one in row]
        for row in rows
    )
    return [*("  " + " ".join(row) for row in cells), ""]


def cautions(result: Result) -> list[str]:
    return []
