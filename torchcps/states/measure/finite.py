"""What only a finite system has: values on all sites and pairs, every cut, and overlaps."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcps.engines.cells.contractions import carry_left
from torchcps.engines.cells.word_table import WordTable
from torchcps.engines.environment import Environment
from torchcps.engines.environment.cell import cell
from torchcps.engines.environment.cell_transfer import site_tensors
from torchcps.engines.memory import require_bytes
from torchcps.engines.ragged.state import SectorEnvironment, with_dense_gradient
from torchcps.engines.ragged.words import SectorWords
from torchcps.errors import InputError
from torchcps.linalg import arrays
from torchcps.linalg.arrays import as_tensor, fastest, like
from torchcps.linalg.implicit import first_order_only
from torchcps.models import terms as algebra
from torchcps.models.charges import Conserved
from torchcps.models.extent import Extent
from torchcps.models.fermions import has_odd_terms
from torchcps.models.finite import at_origin
from torchcps.models.lattices import Step
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum, Word, place
from torchcps.models.terms import Terms
from torchcps.states import cells
from torchcps.states.enlarge import cell_environment
from torchcps.states.measure.fermions import FermionString, exchange_signs

MAX_AMPLITUDES = 2**24


def extent_of(layout: Layout) -> Extent:
    assert layout.frame.extent is not None
    return layout.frame.extent


class Sums:
    """Several sums of words, which are measured together, in as many states as one likes."""

    def __init__(self, opsums: Sequence[OpSum]) -> None:
        self.count, index = len(opsums), dict[Word, int]()
        words = [index.setdefault(word, len(index)) for opsum in opsums for word in opsum]
        self._with_sectors: dict[Conserved, SectorWords] = {}
        self.words, self.members = list(index), np.array(words, dtype=int)
        self.owners = np.repeat(np.arange(len(opsums)), [len(opsum) for opsum in opsums])
        self.coefficients = np.array([v for opsum in opsums for v in opsum.values()], dtype=complex)

    @cached_property
    def _table(self) -> WordTable:
        return WordTable(self.words)

    def _values(self, environment: Environment) -> Tensor:
        if isinstance(environment, SectorEnvironment):
            conserved = environment.sectors.conserved
            if conserved not in self._with_sectors:
                self._with_sectors[conserved] = SectorWords(self.words, conserved)
            found = as_tensor(self._with_sectors[conserved].values(environment))
            return with_dense_gradient(
                found.to(environment.correlator.device), environment, self._values
            )
        state = environment.traced
        if state.layout.is_vector:
            return _in_a_vector(state, self.words)
        return as_tensor(self._table.values(cell(state)))

    def __call__(self, environment: Environment) -> Tensor:
        values = self._values(environment)
        owners, members, coefficients = (
            as_tensor(one).to(values.device)
            for one in (self.owners, self.members, self.coefficients)
        )
        return coefficients.new_zeros(self.count).index_add(
            0, owners, coefficients * values[members]
        )


def _in_a_vector(state: Environment, words: Sequence[Word]) -> Tensor:
    levels, vector = state.layout.levels, fastest(state.correlator).reshape(-1) + 0j
    values = [arrays.inner(vector, vector)]  # so that no words give a result with a gradient too
    for word in words:
        image = vector
        for site, factor in word:
            image = image.reshape(levels**site, levels, -1)
            if factor.shift:
                image = image[:, [(level + factor.shift) % levels for level in range(levels)]]
            image = image if factor.uniform else image * like(factor.values[:, None], vector)
        values.append(arrays.inner(vector, image))
    return as_tensor(arrays.library(vector).stack(values)[1:])


def on_each_site(terms: Terms, layout: Layout) -> Sums:
    """Of an operator without couplings, in the user's order."""
    return Sums([place(terms, layout.frame, [x]) for x in extent_of(layout).places.tolist()])


def pair_values(
    environment: Environment, first: Terms, second: Terms, pairs: Sequence[tuple[int, int]]
) -> tuple[Tensor, bool]:
    """⟨A_x B_y⟩ for these sites, and whether each of the products is Hermitian."""
    if algebra.has_couplings(first | second):
        raise InputError(
            "The operators of a two-point function take plain numbers as coefficients."
        )
    layout = environment.layout
    frame, places = layout.frame, extent_of(layout).places.tolist()
    require_bytes(
        1000 * len(pairs) * len(first) * len(second), "These correlations", torch.device("cpu")
    )
    firsts, seconds = ([at_origin(terms, x) for x in places] for terms in (first, second))
    words = [[place(one, frame, [0]) for one in some] for some in (firsts, seconds)]
    supports = [[algebra.support(one) for one in some] for some in (firsts, seconds)]
    is_hermitian = not any(pattern.imag.any() for pattern in (*first.values(), *second.values()))
    products = []
    for x, y in pairs:
        if supports[0][x] & supports[1][y]:
            product = algebra.multiply(firsts[x], seconds[y], layout.system.levels)
            is_hermitian &= all(abs(one[0].imag) <= 1e-12 * abs(one[0]) for one in product.values())
            products.append(place(product, frame, [0]))
            continue
        both = itertools.product(words[0][x].items(), words[1][y].items())
        products.append(
            {tuple(sorted(a + b, key=lambda f: f[0])): u * v for (a, u), (b, v) in both}
        )
    return Sums(products)(environment), is_hermitian


def correlations(
    environment: Environment,
    first: Terms,
    second: Terms,
    pairs: Sequence[tuple[int, int]],
    connected: bool,
) -> Tensor:
    if has_odd_terms(first | second):
        places = extent_of(environment.layout).places.tolist()
        string = FermionString(cell_environment(environment), first, second, len(places))
        return string.table[[places[x] for x, _ in pairs], [places[y] for _, y in pairs]]
    values, is_real = pair_values(environment, first, second, pairs)
    if connected:
        means = [on_each_site(terms, environment.layout)(environment) for terms in (first, second)]
        values = values - means[0][[x for x, _ in pairs]] * means[1][[y for _, y in pairs]]
    return values.real if is_real else values


def correlation_by_step(
    environment: Environment,
    first: Terms,
    second: Terms,
    steps: Sequence[Step],
    connected: bool,
    site: int | None,
) -> Tensor:
    """For each step, the mean over the sites from which it stays in the system."""
    system, extent = environment.layout.system, extent_of(environment.layout)
    lattice, groups = system.lattice, []
    for step in steps:
        origins = range(extent.sites) if site is None else [site]
        targets = (
            (x, extent.reached(x, lattice.offset(x, step) if lattice else step[0])) for x in origins
        )
        inside = [(x, y) for x, y in targets if y is not None]
        places = extent.places
        groups.append(
            [(x, y) for x, y in inside if fits(first, places[x]) and fits(second, places[y])]
        )
        if not groups[-1]:
            shown = list(step[: lattice.axes]) if lattice else step[0]
            raise InputError(f"The distance {shown} leads to a site outside {extent}.")
    values = correlations(environment, first, second, list(itertools.chain(*groups)), connected)
    return torch.stack([some.mean() for some in values.split(list(map(len, groups)))])


def fits(terms: Terms, place: int) -> bool:
    """Whether an operator that begins at this place stays in the system."""
    return not terms or any(pattern[place % len(pattern)] for pattern in terms.values())


def correlation_matrix(
    environment: Environment, first: Terms, second: Terms, connected: bool
) -> Tensor:
    sites = environment.layout.stride
    pairs = list(itertools.product(range(sites), range(sites)))
    return correlations(environment, first, second, pairs, connected).view(sites, sites)


def structure_factor(environment: Environment, terms: Terms, momenta: np.ndarray) -> Tensor:
    """Σ e^(iq·(r_y − r_x)) ⟨A†_x A_y⟩ / N, connected. `momenta` has a row for each q."""
    terms = algebra.without_constant(terms)
    matrix = correlation_matrix(environment, algebra.adjoint(terms), terms, connected=True) + 0j
    phases = like(np.exp(1j * momenta @ environment.layout.system.points().T), matrix)
    return ((phases.conj() @ matrix) * phases).sum(1).real / len(matrix)


def schmidt_weights(environment: Environment, cuts: Sequence[int]) -> list[Tensor]:
    """Falling, after so many places of the chain. Fixed vectors give exact first derivatives."""
    if isinstance(environment, SectorEnvironment):
        return [environment.all_weights(cut) for cut in cuts]
    densities, found = cell_environment(environment).densities, []
    for density in (as_tensor(densities[cut % len(densities)]) for cut in cuts):
        vectors = torch.linalg.eigh(density.detach())[1].flip(1)
        weights = (vectors.conj() * (density @ vectors)).sum(0).real.clamp_min(1e-300)
        found.append(first_order_only(weights, "The entanglement spectrum"))
    return found


def entropies(environment: Environment, cuts: Sequence[int]) -> Tensor:
    found = [(-one * one.log()).sum().abs() for one in schmidt_weights(environment, [0, *cuts])]
    return torch.stack(found)[1:]


def state_vector(environment: Environment) -> Tensor:
    """In the user's z basis and order."""
    state, layout = environment.traced, environment.layout
    if layout.entries > MAX_AMPLITUDES:
        raise InputError(
            f"{layout.stride} sites have more than the limit of {MAX_AMPLITUDES} amplitudes."
        )
    vector = (cells.fused(state.correlator, layout) if layout.is_cell else state.correlator) + 0j
    unitary, sizes = like(layout.frame.unitary(0), vector), (layout.levels,) * layout.stride
    for site in range(layout.stride):
        vector = unitary @ vector.reshape(layout.levels**site, layout.levels, -1)
    if layout.system.is_fermionic:
        vector = vector.reshape(-1) * like(
            exchange_signs(layout.frame, extent_of(layout).order), vector
        )
    return vector.reshape(sizes).permute(extent_of(layout).places.tolist()).reshape(-1)


def _scaled_overlap(bra: Environment, ket: Environment) -> tuple[Tensor, Tensor | float]:
    """⟨bra|ket⟩ = first × exp(second), since that of a thousand sites would underflow."""
    layouts = bra.layout, ket.layout
    mine, theirs = ((one.system.levels, one.levels, one.stride, one.is_finite) for one in layouts)
    if mine != theirs or bra.correlator.device != ket.correlator.device:
        raise InputError("An overlap needs two states on one device, with the same sites.")
    is_in_one_order = extent_of(bra.layout).order == extent_of(ket.layout).order
    if not is_in_one_order and ket.layout.entries > MAX_AMPLITUDES:
        raise InputError(
            "The chains of these two states take their sites in different orders. Make one from "
            "the other, or both with the same lattice."
        )
    if not is_in_one_order or any(one.is_vector for one in layouts):
        return torch.vdot(state_vector(bra), state_vector(ket)), 0.0
    bras, kets = (site_tensors(one.layout, one.traced.correlator + 0j) for one in (bra, ket))
    turn = like(bra.layout.frame.unitary(0).conj().T @ ket.layout.frame.unitary(0), kets[0])
    overlap, logarithm = kets[0].new_ones(1, 1), kets[0].real.new_zeros(())
    for first, second in zip(bras, kets, strict=True):
        overlap = carry_left(overlap, first, turn @ second)
        length = overlap.detach().abs().max().clamp_min(1e-300)
        overlap, logarithm = overlap / length, logarithm + length.log()
    return overlap[0, 0], logarithm


def overlap(bra: Environment, ket: Environment) -> Tensor:
    scaled, logarithm = _scaled_overlap(bra, ket)
    return scaled * math.e**logarithm


def log_overlap(bra: Environment, ket: Environment) -> Tensor:
    """Its real part may be −∞."""
    scaled, logarithm = _scaled_overlap(bra, ket)
    return scaled.log() + logarithm


def return_rate(bra: Environment, ket: Environment) -> Tensor:
    rate = -2 * log_overlap(bra, ket).real / ket.layout.stride
    return rate - rate.detach().clamp_max(0)  # rounding must not make it negative
