"""Warnings on a lattice: an order that cannot close, and plaquettes that are too narrow."""

import math
from dataclasses import replace

import numpy as np

from torchcps.algorithms.couplings import reach_of
from torchcps.models.lattices import CYLINDER, HELIX, Lattice
from torchcps.models.layout import Layout
from torchcps.models.terms import Terms

GRID = 48  # momenta along each axis: it holds the orders of period 2, 3 and 4
FRUSTRATED = 1e-3  # of the bandwidth
NEARBY = 3  # other circumferences that the warning names


def lattice_cautions(terms: Terms, layout: Layout, is_given: bool) -> list[str]:
    """`is_given` says that the user chose the shape."""
    lattice = layout.frame.lattice
    if lattice is None or layout.is_finite:
        return []
    found = [_frustration(terms, lattice)]
    needed = _covering_width(terms, layout.stride)
    is_mps = layout.blocks == 1 and layout.bond > 1
    if is_given and layout.width < needed and not is_mps:
        found.append(
            f"The width {layout.width} is shorter than a bond of {lattice}, whose ends then share "
            f"no plaquette. Use a width of at least {needed}, or leave the shape out."
        )
    return [sentence for sentence in found if sentence]


def _covering_width(terms: Terms, stride: int) -> int:
    """The narrowest plaquette that holds both ends of every strong bond."""
    ends = (
        ((origin + string[0][0]) % stride + string[1][0] - string[0][0], abs(value))
        for (_, string), pattern in terms.items()
        if len(string) == 2
        for origin, value in enumerate(np.resize(pattern, math.lcm(stride, len(pattern))))
    )
    return stride * math.ceil((reach_of(ends) + 1) / stride)


def _frustration(terms: Terms, lattice: Lattice) -> str | None:
    """Whether the momentum that the two-site couplings favour is one that fits around."""
    if lattice.winding is None or not (couplings := _Couplings(terms, lattice)).pairs:
        return None
    fractions = np.arange(GRID) / GRID
    plane = couplings.lowest(np.stack(np.meshgrid(fractions, fractions), -1).reshape(-1, 2))

    def fits(other: Lattice) -> bool:
        along, turns = (a.ravel() for a in np.meshgrid(fractions, range(other.circumference)))
        around = (turns + along * (other.boundary == HELIX)) / other.circumference
        lowest = couplings.lowest(np.stack([along, around], -1)).min()
        return bool(lowest <= plane.min() + FRUSTRATED * np.ptp(plane))

    if fits(lattice):
        return None
    size, smallest = lattice.circumference, lattice.geometry.smallest
    others = [
        replace(lattice, circumference=circumference, boundary=boundary)
        for circumference in range(max(smallest, size - 1), size + NEARBY)
        for boundary in (HELIX, CYLINDER)
    ]
    fitting = [str(other) for other in others if fits(other)][:NEARBY]
    remedy = f" It fits {' and '.join(fitting)}." if fitting else ""
    return f"The circumference of {lattice} frustrates the order that its couplings favour.{remedy}"


class _Couplings:
    """J(q) of the two-site terms, over the sublattices and the operators of a site."""

    def __init__(self, terms: Terms, lattice: Lattice) -> None:
        geometry = lattice.geometry
        to_cells = np.linalg.inv([geometry.along, geometry.around])
        self.rows: dict[tuple[int, int], int] = {}
        self.pairs = []
        for (_, string), pattern in terms.items():
            if len(string) != 2:
                continue
            period = np.lcm(len(pattern), lattice.cell)
            for origin in range(period):
                ends = [(origin + site, index) for site, index in string]
                rows = [self._row(site % lattice.sublattices, index) for site, index in ends]
                sites = np.array(geometry.sites)[[site % lattice.sublattices for site, _ in ends]]
                for way in lattice.separations(*(np.array(site) for site, _ in ends)):
                    cells = np.round((way - sites[1] + sites[0]) @ to_cells)
                    self.pairs.append((*rows, cells, pattern[origin % len(pattern)].real / period))

    def _row(self, sublattice: int, index: int) -> int:
        return self.rows.setdefault((sublattice, index), len(self.rows))

    def lowest(self, momenta: np.ndarray) -> np.ndarray:
        """The lowest eigenvalue at each momentum, which is in turns for each lattice vector."""
        matrices = np.zeros((len(momenta), len(self.rows), len(self.rows)), dtype=complex)
        for row, column, cells, value in self.pairs:
            matrices[:, row, column] += value * np.exp(2j * np.pi * momenta @ cells)
        return np.linalg.eigvalsh(matrices + matrices.conj().swapaxes(1, 2))[:, 0]
