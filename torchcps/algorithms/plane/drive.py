"""The Hamiltonian of a quench on the plane, and the state that it starts from."""

import math
from functools import lru_cache

import numpy as np
import torch

from torchcps.algorithms.evolution.drive import OFFSET, Piece, Sampler, Survey
from torchcps.algorithms.plane.bases import bloch_vectors, common_motions, start_of_a_quench
from torchcps.engines.plane.faces import Motions
from torchcps.engines.plane.plaquettes import fitting, symmetries_of
from torchcps.engines.plane.windows import Tables, tables_of
from torchcps.engines.schedule import Drive, Schedule
from torchcps.errors import InputError
from torchcps.models import terms as algebra
from torchcps.models.operator import Operator, as_hamiltonian
from torchcps.models.plane import (
    ON_A_CYLINDER,
    PauliSum,
    at_sites,
    in_bases,
    require_in_a_plaquette,
)
from torchcps.states.patterns import read_pattern
from torchcps.states.plane.state import SYSTEM, PlaneCPS, layout_with

SAMPLES = 24  # times at which a drive is looked at, for its basis and its symmetries
ALIKE = 1e-9


class PlaneDrive:
    """H from `start` to `end`. `side` is that of the plaquettes, if the user has fixed it."""

    def __init__(
        self, hamiltonian: Operator | str | Drive, start: float, end: float, side: int | None
    ) -> None:
        self.side, self.span = side, (start, end)
        read = hamiltonian if callable(hamiltonian) else as_hamiltonian(hamiltonian, SYSTEM)
        if isinstance(read, Operator):
            require_in_a_plaquette(read.terms, side)
        self.schedule = Schedule(read, layout_with(2).frame, 2)
        times = start + (end - start) * (np.arange(SAMPLES) + OFFSET) / SAMPLES
        self.samples = [
            self.strings(time) for time in (times.tolist() if self.schedule.is_timed else [start])
        ]
        self.scale = max(sum(map(abs, one.values())) / 4 for one in self.samples) or 1 / (
            end - start or 1
        )
        self.survey: Survey | None = None

    def strings(self, time: float) -> PauliSum:
        require_in_a_plaquette(terms := self.schedule.terms(time), self.side)
        return at_sites(terms)

    def look_ahead(self, tol: float, coarsest: float) -> None:
        if self.schedule.is_timed:
            self.survey = Survey(Sampler(self.schedule), *self.span, tol, coarsest)

    def piece(self, time: float, end: float) -> Piece:
        """From now until H has a kink or a jump, or else until `end`."""
        if self.survey and (own := self.survey.piece_after(time)).end <= end:
            return Piece(own.end, own.last, max(self.scale, own.scale))
        return Piece(end, end, self.scale)

    def product(self, m: np.ndarray, device: torch.device) -> PlaneCPS:
        """The state with these Bloch vectors, in a basis that suits this drive."""
        product = start_of_a_quench(self.samples, m, self.span[1] - self.span[0])
        return PlaneCPS(product.table().to(device), product.bases)

    @torch.no_grad()
    def in_a_good_basis(self, state: PlaneCPS, allowed: float) -> tuple[PlaneCPS, float]:
        """Only a product state can change its basis. One that is nearly so gives its distance."""
        m = np.stack([state.profile(letter).numpy() for letter in "XYZ"], -1)
        lengths = np.linalg.norm(m, axis=-1, keepdims=True)
        distance = 2 * math.sqrt(max(1 - lengths.min(), 0))
        return (
            (self.product(m / lengths, state.device), distance)
            if distance < allowed
            else (state, 0.0)
        )

    def begin(self, state: PlaneCPS) -> None:
        self.bases, self.device = state.bases, state.device
        operators = self.samples
        if (
            self.schedule.is_timed and self.schedule.has_parts
        ):  # a short pulse may fall between samples
            parts = algebra.split(algebra.without_constant(self.schedule.live_terms(None)))
            operators = [at_sites(part) for part in parts.values()]
        working = (in_bases(one, self.bases) for one in operators)
        self.motions: Motions = common_motions(working, symmetries_of(state.theta), ALIKE)
        self._tables = lru_cache(4)(self._tables_at)

    def tables(self, side: int, time: float) -> Tables:
        return self._tables(side, time if self.schedule.is_timed else 0.0)

    def _tables_at(self, side: int, time: float) -> Tables:
        working = in_bases(self.strings(time), self.bases)
        if not (
            self.schedule.has_parts or all(one.keeps(working, 100 * ALIKE) for one in self.motions)
        ):
            raise InputError(
                f"At t = {time:g} the drive has less symmetry than at the times that were sampled. "
                "Write it as one Hamiltonian whose couplings are functions of time."
            )
        return tables_of(working, fitting(side, self.motions), False, self.device)


def plane_start(name: str, drive: PlaneDrive, device: torch.device) -> PlaneCPS:
    spinors, column = np.array(read_pattern(name, SYSTEM)), layout_with(2).system.column
    on_the_helix = spinors[np.arange(2 * column) % len(spinors)].reshape(2, column, 2)
    if 2 * column % len(spinors) or not np.allclose(on_the_helix[:, 2:], on_the_helix[:, :-2]):
        raise InputError(
            f"A state on the plane repeats after two sites, and '{name}' does not. {ON_A_CYLINDER}"
        )
    return drive.product(bloch_vectors(on_the_helix[:, :2]), device)
