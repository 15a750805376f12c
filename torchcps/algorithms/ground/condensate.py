"""States in which excitations of negative energy have condensed, for new branches to begin in.

The tensor A + ε e^(ipn) B on plaquette n holds a density of about ε² of the wave B. It repeats
after m plaquettes if p is a multiple of 2π/m. Those can be one long stride. Or the bond can count
them, which holds the sum of the m translations, and is cheaper for a large m.
"""

import cmath
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.ground.problem import SearchProblem
from torchcps.algorithms.ground.progress import Seed
from torchcps.algorithms.spectrum.band import TURN, Band
from torchcps.algorithms.spectrum.waves import Wave
from torchcps.engines.cells.plane_waves import CellWaves
from torchcps.engines.einsum.half_chains import padded
from torchcps.engines.engine import SolverState
from torchcps.engines.environment import matrices, normalise
from torchcps.engines.environment.cell_transfer import flattened
from torchcps.engines.waves import PlaneWaves
from torchcps.formats.state import StateRecord
from torchcps.linalg.arrays import as_tensor
from torchcps.models.layout import Layout

ZONE = np.linspace(-math.pi, math.pi, 4000, endpoint=False)
MOST_BLOCK = 256  # configurations of a long stride
MOST_COUNT, MOST_BOND = 16, 48  # of the plaquettes that a bond counts, and of that bond
MOST_COUNTED_BLOCK = 4  # a counter of particles multiplies the bond
LONGEST_CELL = 48  # sites
AMPLITUDES = (0.25, 0.5, 1.0)  # in units of the root of the expected density
SMALLEST_WEIGHT = 1e-4  # of a bond state that a seed keeps, and that is divided by
GAUGE_TURNS = 60  # around the cell, which is enough for a state that is to be improved anyway


class Species(NamedTuple):
    space: PlaneWaves
    wave: Wave

    def tensors(self, bond: int, next_bond: int) -> tuple[Tensor, Tensor]:
        """A and B c⁺ for each tensor of a stride. The second leads on into the next state."""
        space = self.space
        if isinstance(space, CellWaves):
            lefts, waves = (
                [as_tensor(one).transpose(0, 1)[None] for one in some]
                for some in (space.left.tensors, space.by_site(self.wave.vector))
            )
            centres = [as_tensor(one)[None] for one in space.after.left.centres]
        else:
            lefts, waves = [space.left.tensor], [self.wave.vector.view(space.shape)]
            centres = [space.after.gauge.bond]
        steps = []
        for wave, c in zip(waves, centres[1:] + centres[:1], strict=True):
            identity = torch.eye(c.shape[-1], dtype=c.dtype, device=c.device)
            inverse = c.mH @ torch.linalg.inv(c @ c.mH + SMALLEST_WEIGHT * identity)
            steps.append(padded(matrices.times_target(wave.contiguous(), inverse), bond, next_bond))
        step = torch.stack(steps)
        step = step / step.flatten()[step.abs().argmax()].sgn()  # real, if it can be
        return torch.stack([padded(left, bond, bond) for left in lefts]), step


def _valley(energies: np.ndarray) -> np.ndarray:
    """Which momenta are filled and joined to the bottom of the band. The bottom always counts."""
    bottom = int(energies.argmin())
    is_empty = np.roll(energies, -bottom) >= 0
    is_empty[0] = False
    is_joined = (is_empty.cumsum() == 0) | (is_empty[::-1].cumsum()[::-1] == 0)
    return np.roll(is_joined, bottom)


class Gas:
    """One kind of particle, or a wall and its opposite, which alternate."""

    def __init__(self, bands: list[Band], species: list[Callable[[float], Species]]) -> None:
        self.bands, self.species = bands, species
        mean = sum(band.least for band in bands) / len(bands)
        # The bottom of a band is known, and a spline through rough levels may swing far below it.
        self.energies = [np.maximum(band(ZONE) - band.least, 0) + mean for band in bands]
        self.layout = species[0](bands[0].bottom).space.layout
        self.density = float(np.mean(np.less(self.energies, 0)))  # for each plaquette
        self.deficit = -float(np.minimum(self.energies, 0).mean()) / self.layout.stride
        self.valleys = [_valley(energies) for energies in self.energies]
        self.has_many_valleys = np.sum(self.valleys) < np.less(self.energies, 0).sum()
        self.centres = [cmath.phase(np.exp(1j * ZONE) @ valley) for valley in self.valleys]

    def mismatch(self, shift: float) -> float:
        """The energy that it costs to move the filled momenta around the bottom of each band."""
        steps = round(shift / len(self.bands) / TURN * len(ZONE))
        pairs = zip(self.energies, self.valleys, strict=True)
        costs = [(np.roll(energies, -steps) - energies) * valley for energies, valley in pairs]
        return max(float(np.mean(costs)), 0.0) / self.layout.stride

    def commensurate(self, most: int) -> tuple[int, float]:
        """The cell of up to `most` plaquettes that fits best, and the shift of the momentum."""
        total = sum(self.centres)
        shifts = {m: -math.remainder(total, TURN / m) for m in range(1, most + 1)}
        return min(
            shifts.items(), key=lambda pair: self.mismatch(pair[1]) + 1e-3 * self.deficit * pair[0]
        )

    def cell(self, count: int, shift: float) -> Callable[[float], list[Tensor]]:
        """From the amplitude ε to the tensors."""
        momenta = [centre + shift / len(self.centres) for centre in self.centres]
        found = [species(p) for species, p in zip(self.species, momenta, strict=True)]
        bonds = [one.space.left.states for one in found]
        lefts, steps = zip(*map(Species.tensors, found, bonds, bonds[::-1]), strict=True)

        def tensor(n: int, amplitude: float) -> Tensor:
            entering = amplitude * cmath.exp(1j * n * sum(momenta)) * steps[0]
            if len(found) == 1:
                return lefts[0] + entering
            # Between the walls each plaquette carries the momentum of the second.
            inside = lefts[1].clone()
            inside[-1] *= cmath.exp(1j * momenta[1])
            rows = [lefts[0], entering], [amplitude * steps[1], inside]
            return torch.cat([torch.cat(row, -1) for row in rows], -2)

        return lambda amplitude: [one for n in range(count) for one in tensor(n, amplitude)]


def _canonical(cell: Sequence[Tensor]) -> list[Tensor]:
    """The tensors of an MPS in the right gauge, without the bond states of small weight."""
    cell, bond = list(cell), cell[0].shape[-1]
    density = rest = torch.eye(bond, dtype=cell[0].dtype, device=cell[0].device)[None]
    original = list(cell)
    for n in [*reversed(range(len(cell)))] * math.ceil(GAUGE_TURNS / math.sqrt(len(cell))):
        rows = matrices.rows(matrices.times_target(original[n], rest))
        orthonormal = matrices.isometry(rows.mH).mH
        cell[n], rest = matrices.from_rows(orthonormal, cell[n].shape[1]), rows @ orthonormal.mH
        rest = rest / rest.norm()
    densities = [density] * len(cell)
    for n in [*range(len(cell))] * math.ceil(GAUGE_TURNS / math.sqrt(len(cell))):
        densities[n] = density / matrices.traces(density)
        density = (cell[n].mH @ densities[n] @ cell[n]).sum(1)
    weights, bases = torch.linalg.eigh(-torch.cat(densities))
    kept = int((-weights > SMALLEST_WEIGHT).sum(1).max())
    turns = zip(bases[..., :kept], cell, bases[..., :kept].roll(-1, 0), strict=True)
    return [before.mH @ tensor @ after for before, tensor, after in turns]


def _as_one_stride(cell: list[Tensor], layout: Layout) -> StateRecord:
    fused = reduce(lambda a, b: torch.einsum("xipq,xjqr->xijpr", a, b).flatten(1, 2), cell)
    sites = len(cell) * layout.stride
    return StateRecord(Layout(sites, sites, fused.shape[-1], layout.frame), fused)


def _as_a_cell(cell: list[Tensor], layout: Layout) -> StateRecord:
    tensors = [tensor[0].transpose(0, 1) for tensor in cell]
    return StateRecord(layout.with_cuts([len(one) for one in tensors]), flattened(tensors))


def _counted_by_the_bond(cell: list[Tensor], layout: Layout) -> StateRecord:
    bond = min(cell[0].shape[-1], MOST_BOND // len(cell))
    by_level = zip(*(tensor[0, :, :bond, :bond] for tensor in cell), strict=True)
    summed = torch.stack([torch.block_diag(*blocks) for blocks in by_level]).roll(bond, -1)
    return StateRecord(replace(layout, bond=bond * len(cell)), summed[None])


def seeds_of(gas: Gas, problem: SearchProblem, energy: float) -> Iterator[Seed]:
    """`energy` is that of the unstable state."""
    expected = energy - gas.deficit if gas.has_many_valleys else math.inf
    layout = gas.layout
    if layout.blocks > 1:  # the MPS that races this state will have its own
        return
    longest = max(1, int(math.log(MOST_BLOCK + 0.5, layout.block)))
    ways = [(_as_one_stride, *gas.commensurate(2 if problem.is_real else longest))]
    if layout.is_cell:
        ways = [(_as_a_cell, *gas.commensurate(max(2, LONGEST_CELL // layout.stride)))]
    can_count = not layout.is_cell and not problem.is_real and layout.block <= MOST_COUNTED_BLOCK
    if can_count and (longer := gas.commensurate(MOST_COUNT))[0] > ways[0][1]:
        ways.append((_counted_by_the_bond, *longer))
    for join, count, shift in ways:
        if (mismatch := gas.mismatch(shift)) < gas.deficit:
            cell = gas.cell(count, shift)
            cells = [_canonical(cell(one * math.sqrt(gas.density))) for one in AMPLITUDES]
            states = [_normalised(join(one, layout), problem) for one in cells]
            best = states[1]  # the slow modes of a counting bond make its energy dear
            if join is not _counted_by_the_bond:
                best = min(states, key=lambda state: _energy(state, problem))
            yield Seed(best, mismatch, expected)


def _normalised(state: StateRecord, problem: SearchProblem) -> StateRecord:
    tensor = state.correlator.real if problem.is_real_in(state.layout) else state.correlator
    return replace(state, correlator=normalise(state.layout, tensor.contiguous()))


def _energy(state: StateRecord, problem: SearchProblem) -> float:
    engine = problem.objective(state.layout).engine
    return engine.evaluate(state.correlator, None, SolverState(accuracy=1e-8)).energy
