"""Where the branches begin: the basis, and a phase, a period and a first shape for each."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchcps.algorithms.couplings import covering_width, diagonal_reach, strongest_axis
from torchcps.algorithms.ground.branch import FIRST_ROUNDS
from torchcps.algorithms.ground.mean_field import ProductMinimum, close_rivals, random_spinors
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.problem import SearchProblem
from torchcps.algorithms.ground.progress import Seed
from torchcps.algorithms.ground.signs import connects_all
from torchcps.algorithms.ground.starts import noisy_state, with_real_phases
from torchcps.engines.environment import normalise
from torchcps.errors import InputError
from torchcps.formats.state import StateRecord
from torchcps.models.frame import Frame
from torchcps.models.layout import FEW_AMPLITUDES, SMALL_BLOCK, Layout, wants_a_cell
from torchcps.models.operator import Hamiltonian, Operator, as_hamiltonian
from torchcps.models.tails import shortened
from torchcps.states.cells import as_a_cell
from torchcps.states.construction import kick, make_generator, noise, product_correlator
from torchcps.states.enlarge import enlarge

MAX_RIVALS = 4  # each costs three rounds or more
FINITE_RIVALS = 1  # crystals beside the best one
LONGEST_RIVAL = 12  # sites, or two cells of H
MAX_FIRST_ENTRIES = 2**18  # beyond which one round of a wide branch takes seconds
CHEAP_ENTRIES = 2**14  # up to which it takes no longer than a round of a cell
SAME_GAIN = 2  # the best state gains at least this part of what perturbation theory promises
FAR = 3  # sites, from which shared spins may beat a bond


@dataclass(frozen=True)
class Fixed:
    """The sizes that the user gave."""

    width: int | None
    stride: int | None
    bond: int | None

    @staticmethod
    def read(options: SearchOptions, hamiltonian: Hamiltonian) -> "Fixed":
        """A width alone has the lattice's cell for a stride, and an MPS that of H."""
        sizes, system = (options.overlap, options.width, options.stride), hamiltonian.system
        cell, whole_cell = system.cell, hamiltonian.cell
        if system.extent:  # only a bond can limit it
            given = Layout.read(*sizes, options.bond, Frame.of(system))
            return Fixed(None, None, options.bond and given.bond)
        if options.overlap is None and options.width is None:
            checked = Layout.read(None, options.stride or 1, options.stride, options.bond or 1)
            return Fixed(None, options.stride and checked.stride, options.bond and checked.bond)
        if options.overlap is None and options.stride is None:
            sizes = (
                (None, whole_cell, whole_cell)
                if options.width == 1
                else (None, options.width, cell)
            )
        checked = Layout.read(*sizes, options.bond or 1)
        return Fixed(checked.width, checked.stride, options.bond and checked.bond)

    def allows(self, layout: Layout) -> bool:
        pairs = (self.width, layout.width), (self.stride, layout.stride), (self.bond, layout.bond)
        return all(fixed in (None, size) for fixed, size in pairs)


FREE = Fixed(None, None, None)


@dataclass(frozen=True)
class BranchOrigin:
    """A branch begins in `spinors`, or at random if they are None, or in the user's state, or
    in the `seed` that an unstable state has left.

    Only one that `answers` can be the result. The others ignore what the user fixed, and witness
    how low the energy can go. A `reserve` waits until the leader turns into a superposition. One
    that `is_costly` waits until the leader has spent as much as it would. One that `is_symmetric`
    takes no noise, and so keeps the symmetries of its spinors. One that `is_scout` for a symmetry
    leaves the bond that the user fixed to the branches that have it.
    """

    layout: Layout
    spinors: np.ndarray | None = None
    answers: bool = True
    is_initial: bool = False
    reserve: bool = False
    is_costly: bool = False
    is_symmetric: bool = False
    seed: Seed | None = None
    is_scout: bool = False

    def first_state(self, problem: SearchProblem, seed: int) -> StateRecord:
        if self.seed:
            return self.seed.state
        if self.is_initial:
            assert problem.initial is not None
            given, layout = problem.initial, self.layout
            tensor = enlarge(given.correlator, given.layout, layout)
            return StateRecord(layout, kick(tensor, layout, make_generator(seed)))
        spinors, signs = self.spinors, problem.in_frame(problem.layout.frame).signs
        if spinors is not None and self.is_symmetric:
            return StateRecord(
                self.layout, product_correlator(list(with_real_phases(spinors)), self.layout)
            )
        if self.layout.is_vector:
            return StateRecord(
                self.layout, normalise(self.layout, noise(self.layout, make_generator(seed)))
            )
        if spinors is None:
            rng = np.random.default_rng(seed)
            spinors = random_spinors(rng, self.layout.stride, self.layout.levels)
        return noisy_state(self.layout, spinors, signs, seed, is_random=self.spinors is None)


def frame_problem(
    hamiltonian: Operator | str, options: SearchOptions, fixed: Fixed
) -> SearchProblem:
    """The problem at the shortest stride, in the frame that all branches share."""
    if options.gram == "bicgstab":
        raise InputError("gram='bicgstab' needs an overlap, and does not go with an accuracy.")
    options = replace(options, overlap=None, width=None, stride=None, bond=None)
    if options.initial is not None:
        return _problem(hamiltonian, options)
    hamiltonian = as_hamiltonian(hamiltonian)
    stride = fixed.stride or hamiltonian.cell
    options = replace(options, width=stride, stride=stride, bond=1)
    if options.basis not in (None, "auto"):
        return _problem(hamiltonian, options)
    if hamiltonian.system.site or hamiltonian.system.extent:
        return _problem(hamiltonian, replace(options, basis="z"))
    return _in_best_basis(hamiltonian, options, wants_width=fixed != FREE)


def _problem(hamiltonian: Operator | str, options: SearchOptions) -> SearchProblem:
    return SearchProblem(hamiltonian, options, is_automatic=True)


def _in_best_basis(
    hamiltonian: Hamiltonian, options: SearchOptions, wants_width: bool
) -> SearchProblem:
    """Shared spins need the axis of the couplings. A bond needs none, and gains from real signs."""
    axis = strongest_axis(shortened(hamiltonian.terms_at()))
    along = _problem(hamiltonian, replace(options, basis=axis))
    if along.is_real or wants_width or _wide_layout(along):
        return along
    for basis in (name for name in "zx" if name != axis):
        if (problem := _problem(hamiltonian, replace(options, basis=basis))).is_real:
            return problem
    return along if isinstance(axis, str) else _problem(hamiltonian, replace(options, basis="z"))


def _wide_layout(problem: SearchProblem) -> Layout | None:
    layout = problem.layout
    if problem.reaches_far:
        return None
    reach = diagonal_reach(problem.in_frame(layout.frame).opsum)
    wide = replace(layout, width=covering_width(reach + 2, layout.stride), bond=1)
    return wide if reach >= FAR and wide.entries <= MAX_FIRST_ENTRIES else None


def choose_origins(problem: SearchProblem, fixed: Fixed, starts: int | None) -> list[BranchOrigin]:
    """The likeliest comes first."""
    if problem.layout.is_finite:
        return _finite_origins(problem, fixed, starts)
    free = _free_origins(problem, starts)
    if problem.initial is not None:
        given = problem.initial.layout
        stride = fixed.stride or given.stride
        width = fixed.width or max(given.width, given.width - given.stride + stride)
        layout = given.changed(None, stride * math.ceil(width / stride), stride, None)
        if layout.is_cell or wants_a_cell(layout, problem.frozen.cell, problem.reaches_far):
            layout = as_a_cell(given, math.lcm(stride, given.period))
        own = [BranchOrigin(layout, is_initial=True)]
        if (fixed.bond or given.bond) < given.bond:
            raise InputError(f"The initial state has the bond {given.bond}, which cannot shrink.")
    elif fixed == FREE:
        return free
    else:
        fitting = [one for one in free if fixed.stride in (None, one.layout.stride)]
        own = [_with_sizes(one, fixed) for one in fitting]
        if fixed.width is None and fixed.bond is None:
            return own + [replace(one, answers=False) for one in free if not _is_in(one, fitting)]
    return own + [replace(one, answers=False) for one in free]


def _finite_origins(problem: SearchProblem, fixed: Fixed, starts: int | None) -> list[BranchOrigin]:
    """A product state is the result if it is as low as any. Only a random one is sure to meet all
    sectors of a symmetry.
    """
    in_frame, given = problem.in_frame(problem.layout.frame), problem.initial
    product = replace(problem.layout.as_cell(), bond=1)
    if given and fixed.bond and fixed.bond < as_a_cell(given.layout, product.stride).bond:
        raise InputError(f"The initial state is one of {given.layout}, whose bond cannot shrink.")
    free = product.fused() if product.entries <= FEW_AMPLITUDES else product
    best, *others = in_frame.minima
    # Noise would cost a strong blockade more than its best pattern gains.
    is_classical = best.gain - best.margin < 1e-3 * best.margin
    origins = [BranchOrigin(free, best.spinors, is_symmetric=free.is_vector or is_classical)]
    if free.is_cell and (signs := in_frame.signs) and connects_all(in_frame.opsum, product):
        # The ground state is unique and positive. An ordered start would freeze weak tunnelling.
        level = np.arange(free.levels)
        even = np.array([signs[x % 2] ** level for x in range(free.stride)]) / math.sqrt(
            free.levels
        )
        origins.insert(0, BranchOrigin(free, even + 0j, is_symmetric=True))
    taken = [best.spinors]
    for rival in others if free.is_cell else ():
        is_new = all(_are_unlike(rival.spinors, one) for one in taken)
        if is_new and rival.energy < best.energy + best.margin and len(taken) <= FINITE_RIVALS:
            taken.append(rival.spinors)
            origins.append(BranchOrigin(free, rival.spinors))
    origins += [BranchOrigin(free)] * (1 if starts is None else max(starts - 1, free.is_vector))
    if given:
        layout = as_a_cell(given.layout, product.stride) if fixed.bond else given.layout
        own = [BranchOrigin(layout, is_initial=True)]
    elif fixed.bond and free.is_vector:
        own = [BranchOrigin(product, best.spinors), BranchOrigin(product)]
    else:
        return origins + [replace(origins[0], answers=False)] * bool(fixed.bond)
    return own + [replace(one, answers=False) for one in origins]


def _are_unlike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two product states differ on a good part of their sites."""
    return bool(np.mean(np.abs((first.conj() * second).sum(1)) ** 2 < 0.5) > 0.25)


def _is_in(origin: BranchOrigin, origins: list[BranchOrigin]) -> bool:
    return any(origin is other for other in origins)


def _with_sizes(origin: BranchOrigin, fixed: Fixed) -> BranchOrigin:
    return replace(origin, layout=replace(origin.layout, width=fixed.width or origin.layout.width))


def _free_origins(problem: SearchProblem, starts: int | None) -> list[BranchOrigin]:
    in_frame, cell = problem.in_frame(problem.layout.frame), problem.layout.stride

    def narrow(period: int) -> Layout:
        stride = math.lcm(cell, period)
        layout = replace(problem.layout, width=stride, stride=stride, bond=1)
        if not wants_a_cell(layout, cell, problem.reaches_far):
            return layout
        return replace(layout, width=layout.period, stride=layout.period).as_cell()

    def at(minimum: ProductMinimum) -> BranchOrigin:
        return BranchOrigin(narrow(minimum.period), minimum.spinors)

    best, first = in_frame.minima[0], in_frame.fitting_minima[0]
    if problem.reaches_far:  # a cell has no twist, and would fall into both Néel states at once
        first = best
    rivals = close_rivals(in_frame.minima, best.energy - (best.gain - best.margin) / SAME_GAIN)
    origins = [at(first), *(at(one) for one in rivals[: 1 + MAX_RIVALS] if one is not first)]
    if wide := _wide_layout(problem):
        origins.insert(1, BranchOrigin(wide, first.spinors))

    # Frustration often ends in dimers or trimers, which no product state shows. A shorter stride
    # can then be stable in a wrong phase, and converge to it as well as to a right one.
    is_frustrated = in_frame.signs is None
    is_quantum = is_frustrated and not diagonal_reach(in_frame.opsum)
    for layout in (narrow(cells * cell) for cells in (2, 3, 4)):
        is_tried = is_quantum and layout.block <= SMALL_BLOCK
        origins.append(
            BranchOrigin(layout) if is_tried else BranchOrigin(layout, first.spinors, reserve=True)
        )

    # An eigenstate has no gradient, so no descent from it would find a lower one.
    is_eigenstate = best.gain - best.margin < 1e-3 * best.margin
    count = int(is_frustrated or is_eigenstate) if starts is None else starts - 1
    origins += [BranchOrigin(narrow(1))] * count
    likeliest = narrow(best.period)
    cheap = max(SMALL_BLOCK, likeliest.block)

    def is_costly(origin: BranchOrigin) -> bool:
        """Beside a cell, so are plaquettes that are large by the round which judges them."""
        judged = origin.layout.entries * origin.layout.block ** (FIRST_ROUNDS - 1)
        is_wide = origin.layout.blocks > 1 and judged > CHEAP_ENTRIES
        return origin.layout.block > cheap or (likeliest.is_cell and is_wide)

    return [
        replace(one, is_costly=is_costly(one) and not one.reserve)
        for one in origins
        if one.layout.stride <= max(LONGEST_RIVAL, 2 * cell, likeliest.stride)
    ]
