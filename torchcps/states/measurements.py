"""What a user can measure on a state: the checks and the documentation of each call."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcps.engines.environment import Environment
from torchcps.engines.memory import require_memory
from torchcps.engines.ragged.state import dense, dense_state
from torchcps.errors import InputError, whole_number
from torchcps.formats.state import StateRecord
from torchcps.linalg.implicit import refuse_gradient
from torchcps.models.extent import Extent
from torchcps.models.lattices import Lattice
from torchcps.models.layout import Layout
from torchcps.models.operator import Operator, as_hamiltonian, as_operator
from torchcps.models.opsum import require_fit
from torchcps.models.scalars import site_matrix
from torchcps.models.terms import Terms
from torchcps.states import arguments
from torchcps.states.cells import as_a_cell
from torchcps.states.construction import make_generator
from torchcps.states.enlarge import cell_environment
from torchcps.states.measure import (
    configurations,
    correlations,
    entanglement,
    expectation,
    finite,
    planar,
    spectrum,
    strings,
)
from torchcps.states.measure.measured import measurement
from torchcps.states.measure.sectors import Charges, schmidt_sectors
from torchcps.states.origin import canonical_in
from torchcps.states.sectors import any_environment

Observable = str | Operator
Place = int | tuple[int, ...]


def where_it_stands(operator: Operator, place: int | None) -> tuple[Terms, int | None]:
    """Its terms, and their origin on the chain. With None they are averaged over all."""
    if operator.is_placed:
        if place is not None:
            raise InputError("The operator names its sites already. Give no further one.")
        return operator.terms, 0
    if operator.system.extent and place is not None and not finite.fits(operator.terms, place):
        is_a_word = any(len(string) > 1 or string[0][0] for _, string in operator.terms if string)
        if is_a_word:
            raise InputError("From this site, the operator reaches outside the system.")
    return operator.terms, place


class Measurements(ABC):
    """The measuring half of `CPS`. Results are in the user's frame, and carry gradients."""

    layout: Layout

    @abstractmethod
    def followed_correlator(self) -> Tensor:
        """For the package's own use: the correlator as a function of all that it depends on."""

    def environment(self) -> Environment:
        """For the package's own use: what every measurement starts from."""
        return any_environment(self.layout, self.followed_correlator())

    @property
    def _lattice(self) -> Lattice | None:
        return self.layout.frame.lattice

    def _on_the_grid(self, values: Tensor) -> Tensor:
        """The sites of the last axis by column, row and sublattice."""
        return values.unflatten(-1, (-1, *self._lattice.grid)) if self._lattice else values

    def _require_finite(self, what: str) -> Extent:
        if (extent := self.layout.frame.extent) is None:
            raise InputError(f"{what} needs a finite system, which has a length= or positions.")
        return extent

    def _terms(self, operator: Observable, may_be_odd: bool = False) -> Terms:
        return as_operator(operator, self.layout.system, may_be_odd).terms

    @measurement
    def energy(self, hamiltonian: Observable) -> Tensor:
        """The energy per site.

        Args:
            hamiltonian: constant and Hermitian. Gradients reach its tensor couplings.

        Returns:
            A real number.

        Example:
            >>> f"{tc.CPS.product('up', overlap=2).energy('-ZZ + 0.5*X'):.3f}"
            '-1.000'
        """
        hamiltonian = as_hamiltonian(hamiltonian, self.layout.system)
        hamiltonian.terms_at()  # refuses a drive
        return expectation.average(self.environment(), hamiltonian.terms).real

    @measurement
    def expect(self, operator: Observable, site: Place | None = None) -> Tensor:
        """The expectation value of a local operator.

        Args:
            operator: text such as "ZZ", or an `Operator`.
            site: where it begins, on a lattice as (x, y). By default its sum is divided by the
                number of sites, unless it names its own sites, as "Z@0*Z@5" does.

        Returns:
            A number, which is complex unless the operator is Hermitian.

        Example:
            >>> tc.CPS.product("neel", overlap=2).expect("Z", site=1).item()
            -1.0
        """
        place = None if site is None else arguments.read_place(site, self.layout.system)
        terms, place = where_it_stands(as_operator(operator, self.layout.system), place)
        if place is None:
            return expectation.average(self.environment(), terms)
        return expectation.at_site(self.environment(), terms, place)

    @measurement
    def profile(self, operator: Observable) -> Tensor:
        """The expectation value at each site of one period, or of a finite system.

        Args:
            operator: a local operator.

        Returns:
            One number for each site. On a lattice they form a grid, with x first. It is 0 where
            the operator would leave a finite system, as ZZ does on its last site.

        Example:
            >>> tc.CPS.product("up,up,down", overlap=3).profile("Z").tolist()
            [1.0, 1.0, -1.0]
        """
        environment, operator = self.environment(), as_operator(operator, self.layout.system)
        if operator.is_placed:
            raise InputError("A profile takes an operator without its site, such as Z.")
        if self.layout.is_finite:
            return self._on_the_grid(expectation.on_each_site(environment, operator.terms))
        period = math.lcm(self.layout.period, operator.cell)
        values = [expectation.at_site(environment, operator.terms, x) for x in range(period)]
        repeats = math.lcm(period, self._lattice.column if self._lattice else 1) // period
        return self._on_the_grid(torch.stack(values * repeats))

    @measurement
    def variance(self, hamiltonian: Observable) -> Tensor:
        """⟨H²⟩ − ⟨H⟩² per site.

        Args:
            hamiltonian: constant and Hermitian.

        Returns:
            A real number, which is 0 for an eigenstate.

        Example:
            >>> f"{tc.CPS.product('up', overlap=2).variance('-ZZ + 0.5*X'):.3f}"
            '0.250'
        """
        hamiltonian = as_hamiltonian(hamiltonian, self.layout.system)
        terms, parts = hamiltonian.terms_at(), expectation.live_parts(hamiltonian.terms)
        for part in (terms, *(part for _, part in parts)):
            require_fit(part, self.layout.frame, self.layout.stride)
        return expectation.variance_with_couplings(self.environment(), terms, parts)

    @measurement
    def schmidt_values(self, cut: int | None = None) -> Tensor:
        """The Schmidt values at a cut between strides.

        Args:
            cut: as for `entropy`.

        Returns:
            They fall. If there are over 64, a tail of total weight below 1e-13 may be left out.

        Example:
            >>> tc.CPS([[1, 1], [1, -1]]).schmidt_values().numpy().round(4)
            array([0.7071, 0.7071])
        """
        return entanglement.schmidt_values(
            self.environment(), arguments.read_cut(cut, self.layout.system)
        )

    @torch.no_grad()
    def schmidt_sectors(
        self, symmetry: str | None = None, cut: int | None = None
    ) -> dict[Charges, Tensor]:
        """The Schmidt values by the charge to the left of the cut. They carry no gradient.

        Args:
            symmetry: one that the state has, such as "Sz" or "N,Sz". By default `state.symmetry`.
            cut: as for `entropy`. An infinite chain is cut before this site.

        Returns:
            Falling values for each charge, or for each tuple of several. An infinite chain counts
            them from their mean. SU2 gives the spin S, with one value for each multiplet.

        Example:
            >>> pair = tc.ground_state(tc.Hamiltonian("heisenberg()", length=2)).state
            >>> {sz: round(values.item(), 4) for sz, values in pair.schmidt_sectors("Sz").items()}
            {-0.5: 0.7071, 0.5: 0.7071}
        """
        if (symmetry := symmetry or self.layout.symmetry) == "none":
            raise InputError("Name the symmetry, as in state.schmidt_sectors('Sz').")
        if cut is not None and not self.layout.is_finite:
            return schmidt_sectors(self.environment(), symmetry, whole_number("cut", cut, 0))
        return schmidt_sectors(
            self.environment(), symmetry, arguments.read_cut(cut, self.layout.system)
        )

    @measurement
    def entropy(self, cut: int | None = None) -> Tensor:
        """The von Neumann entropy of half the chain, cut between strides.

        Args:
            cut: in a finite system, the sites of its `order` that lie before the cut. By default
                half of them.

        Returns:
            A real number, in natural logarithms.

        Example:
            >>> f"{tc.CPS([[1, 1], [1, -1]]).entropy():.4f}"
            '0.6931'
        """
        return entanglement.entropy(self.environment(), arguments.read_cut(cut, self.layout.system))

    @measurement
    def entropies(self) -> Tensor:
        """The entropy at each cut of a finite system.

        Returns:
            One number for each `cut` from 1 to the last.

        Example:
            >>> pair = tc.ground_state(tc.Hamiltonian("heisenberg()", length=2)).state
            >>> pair.entropies().numpy().round(4)
            array([0.6931])
        """
        sites = self._require_finite("The entropy at each cut").sites
        return finite.entropies(self.environment(), range(1, sites))

    @measurement
    def overlap(self, other: "Measurements") -> Tensor:
        """⟨other|self⟩, for two states of a finite system.

        Args:
            other: a CPS on the same sites, with any bond and basis.

        Returns:
            A complex number. A search or a quench leaves the phase of its state arbitrary.

        Example:
            >>> up, right = (tc.CPS.product(name, length=4) for name in ("up", "+x"))
            >>> f"{up.overlap(right).abs():.4f}"
            '0.2500'
        """
        self._require_finite("An overlap")
        if not isinstance(other, Measurements):
            raise InputError(
                f"An overlap is one of two CPS, not of a CPS and {type(other).__name__}."
            )
        return finite.overlap(other.environment(), self.environment())

    @measurement
    def correlation_length(self) -> Tensor:
        """The longest decay length of any two-point function.

        Returns:
            A length in sites, or on a lattice in columns.
            It is 0 if no correlation outlasts a plaquette.

        Example:
            >>> f"{tc.CPS([[2, 1], [1, 2]]).correlation_length():.4f}"
            '1.9576'
        """
        return spectrum.length_on_the_lattice(self.environment())

    @measurement
    def rate(self, other: "Measurements") -> Tensor:
        """The return rate −ln|⟨other|self⟩|² per site.

        Args:
            other: a CPS with the same spin and basis. Its width, stride and bond may differ.

        Returns:
            A real number from 0 to infinity.

        Example:
            >>> f"{tc.CPS.product('up', overlap=1).rate(tc.CPS.product('+x', overlap=2)):.4f}"
            '0.6931'
        """
        if not isinstance(other, Measurements):
            raise InputError(f"The rate compares two CPS, not a CPS and {type(other).__name__}.")
        if self.layout.is_finite or other.layout.is_finite:
            return finite.return_rate(other.environment(), self.environment())
        pair = [(one.layout, one.followed_correlator()) for one in (other, self)]
        layouts, tensors = zip(
            *(dense_state(*one) if one[0].sectors else one for one in pair), strict=True
        )
        if not layouts[0].frame.is_like(layouts[1].frame) or tensors[0].device != tensors[1].device:
            raise InputError(
                "The rate needs two states on one device with the same spin, basis and sublattice "
                "pattern."
            )
        stride = math.lcm(*(layout.stride for layout in layouts))
        shared = max(layout.width - layout.stride for layout in layouts)
        width = stride * (1 + math.ceil(shared / stride))
        records = []
        for layout, tensor in zip(layouts, tensors, strict=True):
            common = replace(layout, width=width, stride=stride)
            if any(one.is_cell for one in layouts):
                common = as_a_cell(layout, stride)
            require_memory(common, "state", tensor.device)
            records.append(StateRecord(common, canonical_in(tensor, layout, common)))
        return spectrum.return_rate(*records)

    @measurement
    def correlation(
        self,
        first: Observable,
        second: Observable,
        distances: Any = None,
        *,
        connected: bool = False,
        site: Place | None = None,
    ) -> Tensor:
        """The two-point function ⟨first_x second_(x+r)⟩.

        Args:
            first, second: local operators, or two fermion operators such as Cd and C.
            distances: a list of r, or a number n for 0 … n. On a lattice, a list of displacements
                (x, y), or a number n for the grid of those with x = 0 … n. Without
                them, a finite system gives the matrix of ⟨first_x second_y⟩.
            connected: subtract the product of the two means.
            site: x. By default the result is averaged over x.

        Returns:
            One number for each distance.

        Example:
            >>> tc.CPS([[2, 1], [1, 2]]).correlation("Z", "Z", 2).numpy().round(4)
            array([1.  , 0.6 , 0.36])
        """
        origin = None if site is None else arguments.read_site(site, self._lattice)
        operators = self._terms(first, True), self._terms(second, True)
        if distances is None or self.layout.is_finite:
            return self._finite_correlation(*operators, distances, connected, origin)
        if self._lattice:
            steps, shape = arguments.read_steps(distances, self._lattice)
            values = planar.correlation(self.environment(), *operators, steps, connected, origin)
            return values.reshape(shape)
        chosen = arguments.read_distances(distances, 0)
        return correlations.correlation(self.environment(), *operators, chosen, connected, origin)

    def _finite_correlation(
        self, first: Terms, second: Terms, distances: Any, connected: bool, site: int | None
    ) -> Tensor:
        extent = self._require_finite("A correlation without distances")
        environment = self.environment()
        if site is not None:
            extent.place(site)
        if distances is None and site is None:
            return finite.correlation_matrix(environment, first, second, connected)
        if distances is None:
            pairs = [(site or 0, y) for y in range(extent.sites)]
            return self._on_the_grid(
                finite.correlations(environment, first, second, pairs, connected)
            )
        if extent.points:
            raise InputError("Sites at given positions have no distances to count. Leave them out.")
        if self._lattice:
            steps, shape = arguments.read_steps(distances, self._lattice)
        else:
            steps, shape = [(r, 0, 0) for r in arguments.read_distances(distances, 0)], (-1,)
        return finite.correlation_by_step(
            environment, first, second, steps, connected, site
        ).reshape(shape)

    @measurement
    def structure_factor(self, operator: Observable, momenta: Any) -> Tensor:
        """`Σ_r e^(iqr) ⟨A†_x A_(x+r)⟩` of the connected function, so without Bragg peaks.

        Args:
            operator: A. With a fermion's C it is the momentum distribution n(−q).
            momenta: q, per site. On a lattice, pairs (qx, qy) on the last axis of any array, with
                the nearest distance as the unit of length. Positions keep their own units.

        Returns:
            One real number for each momentum.

        Example:
            >>> tc.CPS([[2, 1], [1, 2]]).structure_factor("Z", [0, np.pi]).numpy().round(4)
            array([4.  , 0.25])
        """
        environment, terms = self.environment(), self._terms(operator, may_be_odd=True)
        if self.layout.is_finite:
            rows, shape = arguments.read_finite_momenta(momenta, self.layout.system)
            values = finite.structure_factor(environment, terms, rows).reshape(shape)
        elif self._lattice:
            pairs = arguments.read_plane_momenta(momenta)
            values = planar.structure_factor(environment, terms, pairs.reshape(-1, 2))
            values = values.reshape(pairs.shape[:-1])
        else:
            chosen = arguments.read_numbers("momenta", momenta)
            values = correlations.structure_factor(environment, terms, chosen)
        message = "The structure factor has no gradient in the momenta."
        return refuse_gradient(values, momenta, message)

    @measurement
    def string_order(
        self, ends: Observable, middle: Observable, distances: Any, *, site: Place | None = None
    ) -> Tensor:
        """⟨ends_x middle_(x+1) … middle_(x+r−1) ends_(x+r)⟩.

        Args:
            ends, middle: operators on one site.
            distances: a list of r, or a number n for 1 … n.
            site: x. By default the result is averaged over x.

        Returns:
            One number for each distance.

        Example:
            >>> tc.CPS([[1, 1], [1, -1]]).string_order("Z", "X", [2]).numpy().round(4)
            array([1.])
        """
        if not self.layout.system.is_a_chain:
            raise InputError("A string runs along a chain. On a lattice, write it as a product.")
        name, levels = "Each operator of a string", self.layout.system.levels
        _, end_matrix = site_matrix(self._terms(ends), levels, name)
        _, middle_matrix = site_matrix(self._terms(middle), levels, name)
        chosen = arguments.read_distances(distances, 1)
        origin = None if site is None else arguments.read_site(site, self._lattice)
        return strings.string_order(self.environment(), end_matrix, middle_matrix, chosen, origin)

    @measurement
    def density_matrix(self, sites: Any) -> Tensor:
        """The reduced density matrix of some sites, in the z basis.

        Args:
            sites: a rising list, or a number n for 0 … n − 1. They may have up to 256 states.

        Returns:
            A complex matrix, in which the first site is the most significant digit.

        Example:
            >>> tc.CPS.product("+x", overlap=1).density_matrix(1).real.numpy().round(4).tolist()
            [[0.5, 0.5], [0.5, 0.5]]
        """
        chosen = arguments.read_sites(sites, self._lattice)
        extent = self.layout.frame.extent
        places = list(map(extent.place, chosen)) if extent else list(chosen)
        if self.layout.system.is_fermionic and places != list(range(places[0], places[-1] + 1)):
            raise InputError(
                "A density matrix of fermions needs sites that follow each other on the chain. "
                "For others, use expect or correlation."
            )
        if extent:
            return strings.density_of_sites(cell_environment(self.environment()), places)
        return strings.density_matrix(self.environment(), chosen)

    @measurement
    def sample(self, count: int, sites: int | None = None, *, seed: int | None = None) -> Tensor:
        """Exact and independent configurations, with no burn-in.

        Args:
            count: how many.
            sites: the length of each. On a lattice it counts columns. A finite system gives all
                its sites by default.
            seed: by default torch's own generator is used.

        Returns:
            Levels, of the shape (count, sites), or on a lattice (count, columns, circumference).
            Level 0 is up along the basis axis.

        Example:
            >>> tc.CPS.product("neel", overlap=2).sample(1, 4).tolist()
            [[0, 1, 0, 1]]
        """
        system, generator = self.layout.system, make_generator(seed)
        if sites is None:
            sites = self._require_finite("A sample without its length").sites // system.column
        count = whole_number("count", count)
        sites = system.column * whole_number("sites", sites, most=system.length or 2**62)
        with torch.no_grad():
            drawn = system.cell if system.extent else sites
            levels = configurations.sample(dense(self.environment()), count, drawn, generator)[
                :, :sites
            ]
        return self._on_the_grid(levels)

    @measurement
    def amplitude(self, configuration: Any) -> Tensor:
        """The unnormalised amplitude of a configuration on a ring.

        Args:
            configuration: a level along the basis axis for each site. Leading axes are a batch.

        Returns:
            The product of the correlator over the plaquettes, or with a bond its trace.

        Example:
            >>> tc.CPS([[2, 1], [1, 2]]).amplitude([0, 0, 1, 1]).item()
            (4+0j)
        """
        layout, tensor = self.layout, self.followed_correlator()
        layout, tensor = dense_state(layout, tensor) if layout.sectors else (layout, tensor)
        return configurations.amplitude(tensor, layout, configuration)

    @measurement
    def ring(self, sites: int) -> Tensor:
        """The state vector of a finite ring with the same correlator.

        Args:
            sites: a multiple of the state's period.

        Returns:
            A unit vector in the z basis, in which site 0 is the most significant digit.

        Example:
            >>> tc.CPS.product("neel", overlap=2).ring(2).abs().tolist()
            [0.0, 1.0, 0.0, 0.0]
        """
        if self.layout.is_finite and sites == self.layout.stride:
            return self.vector()
        traced = self.environment().traced
        return configurations.ring_vector(
            traced.correlator, traced.layout, whole_number("sites", sites)
        )

    @measurement
    def vector(self) -> Tensor:
        """The state vector of a finite system, with up to 2²⁴ amplitudes.

        Returns:
            A unit vector in the z basis, in which site 0 is the most significant digit.

        Example:
            >>> tc.CPS.product("neel", length=2).vector().abs().tolist()
            [0.0, 1.0, 0.0, 0.0]
        """
        self._require_finite("A state vector")
        return finite.state_vector(self.environment())
