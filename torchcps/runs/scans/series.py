"""The command `scaling`: a grid over one size, and the extrapolation of its points."""

import math
from dataclasses import asdict, replace

from torchcps.algorithms.exact import exact_energy
from torchcps.algorithms.scaling import fit_bonds, fit_series, read_series
from torchcps.formats.results import Point, Result
from torchcps.models.system import require_infinite
from torchcps.runs.inputs import hamiltonians, system_of
from torchcps.runs.scans.grid import FinishedGrid
from torchcps.runs.scans.in_folder import run_in_folder
from torchcps.runs.settings.options import Settings


def run_series(settings: Settings) -> Result:
    require_infinite(system_of(settings, None), "scaling")
    name, given = settings.series().popitem()
    sizes = read_series(given)
    if name == "bond" and not (settings.overlap or settings.width):
        settings = replace(settings, width=settings.stride or 1)

    def extrapolate(grid: FinishedGrid) -> Result:
        if grid.failures:
            first = min(grid.failures)
            failure = grid.failures[first]
            raise failure.as_error(
                f"The series failed at {name} {sizes[first]}, "
                f"and its other points are kept: {failure}"
            )
        fit = (fit_bonds if name == "bond" else fit_series)(
            sizes,
            energies=_column(grid.points, "energy"),
            entropies=_column(grid.points, "entropy"),
            lengths=_column(grid.points, "correlation_length"),
            converged=all(point["converged"] for point in grid.points),
        )
        return asdict(fit) | {"exact_energy": exact_energy(hamiltonians(settings).model)}

    return run_in_folder(settings, {name: sizes}, extrapolate)


def _column(points: list[Point], key: str) -> list[float]:
    """JSON holds null for infinity."""
    return [math.inf if point[key] is None else point[key] for point in points]
