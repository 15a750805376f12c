"""A search on the plane: its Hamiltonian and its options, checked."""

import math
from functools import cached_property

import numpy as np
import torch

from torchcps.algorithms.budget import Budget
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.plane import bases, mean_field
from torchcps.algorithms.plane.descent import Minimiser, PlaneDescent
from torchcps.engines.plane.windows import Tables, tables_of
from torchcps.engines.schedule import Schedule
from torchcps.errors import InputError, one_of, positive_number, whole_number
from torchcps.linalg.devices import resolve_device
from torchcps.models import terms as algebra
from torchcps.models.operator import Hamiltonian
from torchcps.models.plane import PauliSum, at_sites, in_bases, lacking, require_in_a_plaquette
from torchcps.states.measure.expectation import live_parts
from torchcps.states.plane.state import SYSTEM, PlaneCPS, layout_with, read_side

USUAL_SIDE = 3
USUAL_GAIN = 1e-8  # of the norm of H: a descent ends when its steps gain less


def read_shape(options: object, state: PlaneCPS | None) -> int | None:
    """The side that the options of a search or a quench fix. What else they fix is refused."""
    given = vars(options)
    for name, usual in (("overlap", None), ("bond", 1), ("density", None)):
        if given.get(name) not in (None, usual):
            raise lacking(f"{name}: its only size is width, the side of a plaquette")
    if given["symmetry"] not in ("auto", "none"):
        raise lacking("conserved charges")
    one_of("engine on the plane", given["engine"], ("auto", "torch"))
    one_of("gram", given["gram"], ("closed-form", "bicgstab"))
    side = None if given["width"] is None else read_side(given["width"])
    if state and side and side < state.width:
        raise InputError(f"The state has the width {state.width}, and cannot shrink to {side}.")
    if given["stride"] not in (None, layout_with(side or USUAL_SIDE).stride):
        raise InputError("On the plane the stride is 1, or 2 at the width 4. Leave it out.")
    return side


def require_on_the_plane(state: object) -> PlaneCPS:
    if not isinstance(state, PlaneCPS):
        raise InputError(f"H is on the plane, so the state must be too. It is {state!r}.")
    return state


class PlaneProblem:
    def __init__(self, hamiltonian: Hamiltonian, options: SearchOptions) -> None:
        if hamiltonian.time_dependent:
            raise InputError("A ground state needs a constant Hamiltonian. Take it at one time.")
        self.hamiltonian, self.frozen, self.options = (
            hamiltonian,
            hamiltonian.frozen(SYSTEM),
            options,
        )
        self.initial = None if options.initial is None else require_on_the_plane(options.initial)
        self.fixed_side = read_shape(options, self.initial)
        require_in_a_plaquette(hamiltonian.terms, self.fixed_side)
        self.accuracy = (
            None if options.accuracy is None else positive_number("accuracy", options.accuracy)
        )
        self.least_side = self.fixed_side or max(
            self.initial.width if self.initial else 2, 2 if self.accuracy else USUAL_SIDE
        )
        self.method = one_of(
            "method on the plane",
            options.method or "natural-gradient",
            ("natural-gradient", "lbfgs"),
        )
        self.max_steps = whole_number("max_steps", options.max_steps, 0)
        self.most_starts = (
            None if options.starts is None else whole_number("starts", options.starts)
        )
        self.budget = Budget.read(options.budget, options.max_memory)
        stays = self.initial and options.device is None
        self.device = (
            self.initial.device if self.initial and stays else resolve_device(options.device)
        )

        self.schedule = Schedule(self.frozen, layout_with(2).frame, 2)
        self.constant, terms = self.schedule.constant(), self.schedule.terms()
        self.strings, self.scale = at_sites(terms), algebra.norm(terms) or 1.0
        self.live = [
            at_sites(algebra.without_constant(part)) for _, part in live_parts(hamiltonian.terms)
        ]
        self.least_gain, self.enough_gain = self._gains()
        self._tables: dict[tuple[object, ...], Tables] = {}
        self.seed = (
            int(torch.randint(2**31, (), device="cpu"))
            if options.seed is None
            else whole_number("seed", options.seed, 0)
        )

    def _gains(self) -> tuple[float, float]:
        """That at which a descent ends, and that at which it may. A response needs more digits."""
        least, enough = (
            USUAL_GAIN * self.scale * (0.01 if self.live else 1),
            10 * USUAL_GAIN * self.scale,
        )
        if self.options.tol is not None:
            least = enough = positive_number("tol", self.options.tol) ** 2 / self.scale
        most = (self.accuracy or math.inf) / 100
        return min(least, most), min(enough, most)

    @cached_property
    def mean_field(self) -> tuple[list[np.ndarray], float]:
        return mean_field.low_states(self.strings, self.seed)

    @cached_property
    def products(self) -> list[bases.Product]:
        """The user's state comes after them, and is the first to count among the starts."""
        found = bases.starts_of_a_search(self.strings, self.mean_field[0], self.options.basis)
        return found[: self.most_starts and self.most_starts - bool(self.initial)]

    @cached_property
    def is_frustrated(self) -> bool:
        return bases.is_frustrated(self.strings, self.mean_field[0])

    def tables(self, operator: PauliSum, descent: PlaneDescent) -> Tables:
        working = in_bases(operator, descent.bases)
        return tables_of(
            working, descent.shape.motions, not descent.theta.is_complex(), self.device
        )

    def minimiser(self, descent: PlaneDescent) -> Minimiser:
        if (key := (descent.start, descent.side)) not in self._tables:
            self._tables = {key: self.tables(self.strings, descent)}
        is_natural = self.method == "natural-gradient"
        solves = is_natural and self.options.gram == "bicgstab"
        return Minimiser(
            self._tables[key],
            self.scale,
            is_natural,
            solves,
            self.options.precondition,
            self.budget.memory,
        )
