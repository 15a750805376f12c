"""What a search is to solve: its options, checked, and what follows from them in each frame."""

from dataclasses import replace
from functools import cached_property

import torch

from torchcps.algorithms.ground.mean_field import MARGIN, ProductMinimum, product_minima
from torchcps.algorithms.ground.methods.descent import Method, Objective
from torchcps.algorithms.ground.methods.fallback import GuardedVUMPS
from torchcps.algorithms.ground.methods.imaginary_time import ImaginaryTime
from torchcps.algorithms.ground.methods.lanczos import Lanczos
from torchcps.algorithms.ground.methods.lbfgs import LBFGS
from torchcps.algorithms.ground.methods.pair_sweeps import PairSweeps
from torchcps.algorithms.ground.methods.sweeps import Sweeps
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.signs import Signs, choose_twist, positive_signs
from torchcps.algorithms.options import by_name
from torchcps.engines.backend import Backend
from torchcps.engines.memory import require_memory
from torchcps.engines.schedule import SMALLEST_SCALE, Schedule
from torchcps.errors import InputError, one_of, positive_number, whole_number
from torchcps.formats.state import StateRecord
from torchcps.linalg.devices import resolve_device
from torchcps.models.frame import Basis, Frame
from torchcps.models.layout import Layout, wants_a_cell
from torchcps.models.operator import Hamiltonian, Operator, as_hamiltonian, usual_size
from torchcps.models.opsum import OpSum
from torchcps.models.tails import is_infinite, reaches_far, shortened
from torchcps.states.cells import as_a_cell
from torchcps.states.cps import CPS, require_state
from torchcps.states.enlarge import at_bond_of, require_larger

METHODS = ("lbfgs", "vumps", "tdvp", "natural-gradient", "adam")
RELATIVE_TOLERANCE = 1e-8  # the energy is then converged to rounding
FINE_COMPRESSION = 1e-7  # of far couplings, where no variance tells how much they may lose


def _choose_method(name: str | None, backend: Backend, layout: Layout) -> Method:
    if name is None:
        name = "tdvp" if backend.is_papers else "vumps" if layout.bond > 1 else "lbfgs"
    one_of("method", name, METHODS)
    if backend.is_papers and name not in ("lbfgs", "tdvp"):
        raise InputError(f"gram='bicgstab' goes with the methods tdvp and lbfgs, not with {name}.")
    if name in ("natural-gradient", "adam"):  # torch's optimisers are slow to import
        from torchcps.algorithms.ground.methods.autograd import Adam, NaturalDescent

        return Adam() if name == "adam" else NaturalDescent()
    return {"lbfgs": LBFGS(), "vumps": GuardedVUMPS(), "tdvp": ImaginaryTime()}[name]


class InFrame:
    """H in one frame, and what a search reads from it there."""

    def __init__(self, hamiltonian: Hamiltonian, layout: Layout) -> None:
        self.layout = layout
        self.schedule = Schedule(hamiltonian, layout.frame, layout.stride)
        self.terms = self.schedule.terms() if layout.is_finite else shortened(self.schedule.terms())

    @property
    def opsum(self) -> OpSum:
        return self.schedule.short_opsum

    @cached_property
    def signs(self) -> Signs | None:
        return positive_signs(self.opsum, self.layout)

    @cached_property
    def minima(self) -> list[ProductMinimum]:
        return product_minima(self.terms, self.layout.frame, self.layout.stride)

    @cached_property
    def fitting_minima(self) -> list[ProductMinimum]:
        return [minimum for minimum in self.minima if self.layout.stride % minimum.period == 0]


class SearchProblem:
    """`layout` is the one to end in. `frozen` is H with its couplings as they are now.

    A search leaves the `constant` of H out of all its energies.
    """

    def __init__(
        self, hamiltonian: Operator | str, options: SearchOptions, is_automatic: bool = False
    ) -> None:
        self._is_automatic, default_method = is_automatic, "lbfgs" if is_automatic else None
        initial = (
            None
            if options.initial is None
            else require_state("initial", options.initial).without_sectors()
        )
        if initial and initial.layout.frame.is_purified:
            raise InputError("A search begins in a pure state, and this one is thermal.")
        self.hamiltonian = as_hamiltonian(hamiltonian, initial.layout.system if initial else None)
        initial = initial and initial.on(self.hamiltonian.system)
        self.system = initial.layout.system if initial else self.hamiltonian.system
        self.frozen = self.hamiltonian.frozen(self.system)
        self.reaches_far = reaches_far(self.frozen.terms) and not self.system.extent
        self.backend = by_name(Backend, vars(options))
        self.searches_basis = options.basis == "auto" and not self.system.extent
        self.max_steps = whole_number("max_steps", options.max_steps, 0)
        follows_initial = initial is not None and options.device is None
        self.device = (
            initial.device if initial and follows_initial else resolve_device(options.device)
        )

        self.layout = self._read_layout(options, initial)
        self.backend.require_fit(self.layout)
        self.method = _choose_method(options.method or default_method, self.backend, self.layout)
        self._sweeps_cells = options.method in (None, "vumps")
        self._in_frame = InFrame(self.frozen, self.layout)
        self._with_sectors: dict[Frame, Schedule] = {}
        self._objective: dict[tuple[Layout, float | None], Objective] = {}
        self.schedule = self._in_frame.schedule
        self.scale, self.constant = self.schedule.scale, self.schedule.constant()
        if self.system.extent:
            self.scale = min(self.scale, usual_size(self.schedule.terms(), self.system))
        if self.scale < SMALLEST_SCALE:
            raise InputError(
                f"The largest coupling is {self.scale:.0e}, whose square is lost to rounding. "
                "Use other units."
            )
        self.tol = RELATIVE_TOLERANCE * self.scale
        if options.tol is not None:
            self.tol = positive_number("tol", options.tol)

        # If the signs of the best state are known, a search in real numbers misses nothing.
        needs_complex = self.method.uses_autograd or self.backend.is_papers or self.searches_basis
        self.is_real = not needs_complex and initial is None and self._in_frame.signs is not None
        self._may_be_real = not needs_complex and initial is None
        self.initial: StateRecord | None = None
        if initial is not None:
            self.require_memory(self.layout)
            with torch.no_grad():  # the bond grows later, along the directions that H asks for
                self.initial = initial.in_layout(at_bond_of(initial.layout, self.layout)).record()

    def _read_layout(self, options: SearchOptions, initial: CPS | None) -> Layout:
        sizes = options.overlap, options.width, options.stride, options.bond
        if initial is None:
            if (options.width, options.stride) == (1, None):
                stride = self._stride_of_an_mps()
                sizes = options.overlap, stride, stride, options.bond
            layout = Layout.read(*sizes, Frame.of(self.system))
            if layout.blocks == 1 and is_infinite(self.frozen.terms):
                layout = layout.as_cell()
            basis = "z" if options.basis in (None, "auto") else options.basis
            assert basis is not None
            self.layout = layout
            return replace(layout, frame=self.frame_at(basis, layout.stride))
        if options.basis is not None and not initial.layout.frame.has_basis(options.basis):
            raise InputError(
                f"The initial state fixes the basis, {initial.basis}. Leave basis out."
            )
        layout = initial.layout.changed(*sizes)
        if layout.blocks == 1 and is_infinite(self.frozen.terms):
            layout = layout.as_cell()
        if layout.is_cell and not layout.is_finite:
            least = as_a_cell(initial.layout, layout.period)
            layout = replace(least, bond=options.bond or least.bond)
        require_larger(initial.layout, layout)
        return layout

    def _stride_of_an_mps(self) -> int:
        """An infinite range needs a cell, which holds with two sites what a twist does with one."""
        terms, cell = self.frozen.terms, self.frozen.cell
        alternates = (
            is_infinite(terms) and choose_twist(shortened(terms), Frame.of(self.system), cell).twist
        )
        return 2 * cell if alternates else cell

    def frame_at(self, basis: Basis, stride: int) -> Frame:
        """A cell must hold whole periods of its frame, and so takes no twist."""
        frame = Frame.of(self.system, basis)
        may_grow = self.layout.blocks == 1 and (self._is_automatic or self.reaches_far)
        if self.layout.is_cell or (
            may_grow and wants_a_cell(self.layout, stride, self.reaches_far)
        ):
            return frame
        return choose_twist(shortened(self.frozen.terms), frame, stride)

    def method_for(self, layout: Layout) -> Method:
        if layout.sectors:
            return PairSweeps()
        if layout.is_vector and self._sweeps_cells:
            return Lanczos()
        return Sweeps() if layout.is_cell and self._sweeps_cells else self.method

    def is_real_in(self, layout: Layout) -> bool:
        """A cell is real whenever H is, since it is too dear to search for phases in complex."""
        if layout.sectors:
            return self._schedule_of_sectors(layout).is_real
        if (layout.is_cell or layout.is_finite) and self._may_be_real:
            return self.in_frame(layout.frame).schedule.is_real
        return self.is_real

    @cached_property
    def weakest(self) -> float:
        """The smallest coupling that matters: the weaker of the two that compete."""
        return self.in_frame(self.layout.frame).minima[0].margin / MARGIN or self.scale

    def _schedule_of_sectors(self, layout: Layout) -> Schedule:
        """It outlasts the turns of the scouts, whose frame may be another."""
        if layout.frame not in self._with_sectors:
            self._with_sectors[layout.frame] = Schedule(self.frozen, layout.frame, self.frozen.cell)
        return self._with_sectors[layout.frame]

    def _schedule(self, layout: Layout, mpo_tolerance: float | None) -> Schedule:
        schedule = (
            self._schedule_of_sectors(layout)
            if layout.sectors
            else self.in_frame(layout.frame).schedule
        )
        if layout.is_cell:
            return schedule.compressed(mpo_tolerance or FINE_COMPRESSION * self.scale)
        is_same = schedule.stride == layout.stride
        return schedule if is_same else Schedule(self.frozen, layout.frame, layout.stride)

    def channels(self, layout: Layout, mpo_tolerance: float | None = None) -> int:
        """The bond dimension of the MPO, if the layout needs one."""
        return self._schedule(layout, mpo_tolerance).mpo().width if layout.is_cell else 0

    def require_memory(
        self, layout: Layout, measuring: bool = False, mpo_tolerance: float | None = None
    ) -> None:
        task, is_real = self.method_for(layout).memory_task, self.is_real_in(layout)
        channels = self.channels(layout, mpo_tolerance)
        require_memory(layout, task, self.device, is_real, measuring, channels)

    def in_frame(self, frame: Frame) -> InFrame:
        """Only the latest is kept, since a search of the basis never comes back to one."""
        if self._in_frame.layout.frame != frame:
            self._in_frame = InFrame(self.frozen, replace(self.layout, frame=frame))
        return self._in_frame

    def objective(self, layout: Layout, mpo_tolerance: float | None = None) -> Objective:
        """Only the latest is kept, since its kernels are large."""
        key = layout, mpo_tolerance if layout.is_cell else None
        if key not in self._objective:
            self._objective.clear()
            dtype = torch.float64 if self.is_real_in(layout) else torch.complex128
            schedule = self._schedule(layout, mpo_tolerance)
            # Its buffers are written to outside inference mode too.
            with torch.inference_mode(False), torch.no_grad():
                like = torch.empty(0, dtype=dtype, device=self.device)
                self._objective[key] = Objective(self.backend.build(schedule, layout, like))
        return self._objective[key]
