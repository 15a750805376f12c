"""The uniform correlator product state."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchcps.errors import InputError, whole_number
from torchcps.formats import files as storage
from torchcps.kernels.memory import require_memory
from torchcps.kernels.shape import Shape
from torchcps.kernels.transfer import normalize_rows
from torchcps.linalg.devices import Device, resolve_device
from torchcps.linalg.implicit import refuse_gradient
from torchcps.models.flips import require_fit
from torchcps.models.frame import Basis, Frame
from torchcps.models.operator import Operator, as_hamiltonian, as_operator
from torchcps.models.scalars import site_matrix
from torchcps.models.spins import levels_of
from torchcps.models.terms import Terms
from torchcps.states import (
    arguments,
    configurations,
    construction,
    correlations,
    entanglement,
    expectation,
    spectrum,
    strings,
)
from torchcps.states.expectation import Gauged
from torchcps.states.measured import measurement
from torchcps.states.origin import Origin, is_followed

Observable = str | Operator


@dataclass(frozen=True)
class _Reshaping:
    """From a correlator of the shape `old`, in any gauge, to the canonical one of the shape `new`."""

    old: Shape
    new: Shape
    frame: Frame

    def __call__(self, tensor: Tensor) -> Tensor:
        tensor = tensor.as_subclass(Tensor).reshape(self.old.dimensions).to(torch.complex128)
        canonical = Gauged.of(tensor, self.old, self.frame).form.correlator
        return (
            canonical if self.new == self.old else construction.widen(canonical, self.old, self.new)
        )


class CPS(nn.Module):
    """An infinite chain in which the amplitude of a configuration is the product of `correlator` over all plaquettes.

    `tensor` may be in any gauge, with the shape (d, d), (d, D/d, d), or one axis for each site (then give `stride`
    if it is not 1). Its levels count along `basis`, from up to down. Measurements are in the user's frame, and are
    differentiable tensors.
    """

    _origin: Origin | None = None

    def __init__(
        self,
        tensor: Any,
        *,
        stride: int | None = None,
        spin: float | str = 0.5,
        basis: Basis = "z",
        device: Device = None,
    ) -> None:
        super().__init__()
        frame = Frame(levels_of(spin), basis)
        values, shape = arguments.read_correlator(tensor, frame.levels, stride)
        self._hold(
            values
            if device is None and isinstance(tensor, Tensor)
            else values.to(resolve_device(device)),
            shape,
            frame,
        )
        if is_followed(tensor):
            source = tensor.to(self.device)
            self._origin = Origin(
                self.correlator, source, lambda t: t.as_subclass(Tensor).reshape(shape.dimensions)
            )

    def _hold(self, tensor: Tensor, shape: Shape, frame: Frame) -> None:
        self.correlator = nn.Parameter(tensor.to(torch.complex128))
        self._shape, self._frame = shape, frame

    @classmethod
    def _of(cls, tensor: Tensor, shape: Shape, frame: Frame) -> Self:
        """Wrap a tensor that needs no checks, and that nobody else will change."""
        state = cls.__new__(cls)
        nn.Module.__init__(state)
        state._hold(tensor.detach(), shape, frame)
        return state

    @classmethod
    def random(
        cls,
        overlap: int | None = None,
        *,
        width: int | None = None,
        stride: int | None = None,
        spin: float | str = 0.5,
        basis: Basis = "z",
        seed: int | None = None,
        device: Device = None,
    ) -> Self:
        """A canonical state whose rows are random complex unit vectors."""
        shape, frame, target = _layout(overlap, width, stride, spin, basis, device)
        rows = construction.noise(shape, construction.make_generator(seed))
        return cls._of(normalize_rows(rows).to(target), shape, frame)

    @classmethod
    def product(
        cls,
        pattern: construction.Pattern,
        overlap: int | None = None,
        *,
        width: int | None = None,
        stride: int | None = None,
        spin: float | str = 0.5,
        basis: Basis = "z",
        device: Device = None,
    ) -> Self:
        """ "up", "down", "+x", "-y", …, "neel", a pattern such as "up,up,down", or a list of one-site amplitudes."""
        shape, frame, target = _layout(overlap, width, stride, spin, basis, device)
        tensor, frame = construction.fit_pattern(
            construction.read_pattern(pattern, frame.levels), shape, frame
        )
        return cls._of(tensor.to(target), shape, frame)

    @property
    def width(self) -> int:
        return self._shape.width

    @property
    def stride(self) -> int:
        return self._shape.stride

    @property
    def spin(self) -> float:
        return (self._shape.levels - 1) / 2

    @property
    def basis(self) -> Basis:
        return self._frame.basis

    @property
    def period(self) -> int:
        """The number of sites after which the state repeats."""
        return math.lcm(self.stride, self._frame.period)

    @property
    def device(self) -> torch.device:
        return self.correlator.device

    def _gauged(self) -> Gauged:
        return Gauged.of(self._tensor(), self._shape, self._frame)

    def _live_origin(self) -> Origin | None:
        if self._origin is not None and not self._origin.holds_for(self.correlator):
            self._origin = None
        return self._origin if is_followed(self.correlator) else None

    def _tensor(self) -> Tensor:
        """The correlator, as a function of all that it depends on."""
        origin = self._live_origin()
        return self.correlator if origin is None else origin.attach()

    def _with_graph(self, tensor: Tensor, shape: Shape) -> Self:
        """A state whose correlator is a computed tensor, and not a parameter."""
        state = self._of(tensor, shape, self._frame)
        del state.correlator
        vars(state)["correlator"] = tensor
        return state

    def _reshaped(self, shape: Shape) -> Self:
        """The canonical form in this shape, with gradients that reach this state."""
        origin = self._live_origin()
        recipe = _Reshaping(self._shape, shape, self._frame)
        if not isinstance(self.correlator, nn.Parameter):
            return self._with_graph(recipe(self.correlator), shape)
        with torch.no_grad():
            state = self._of(recipe(self.correlator).clone(), shape, self._frame)
        if origin is not None:  # skip the states in between, so that a loop builds no chain of them
            old = origin.recipe.old if isinstance(origin.recipe, _Reshaping) else self._shape
            state._origin = Origin(
                state.correlator, origin.source, _Reshaping(old, shape, self._frame)
            )
        elif is_followed(self.correlator):
            state._origin = Origin(state.correlator, self.correlator, recipe)
        return state

    def __getstate__(self) -> dict[str, Any]:
        """A copy stands alone."""
        return super().__getstate__() | {"_origin": None}

    def _terms(self, operator: Observable) -> Terms:
        return as_operator(operator, self._shape.levels).terms

    def canonical(self) -> Self:
        """The same state with unit rows, as a new CPS."""
        return self._reshaped(self._shape)

    def widen(
        self, overlap: int | None = None, *, width: int | None = None, stride: int | None = None
    ) -> Self:
        """The same state in a larger shape, as a new CPS. A width alone keeps the stride."""
        stride = self.stride if overlap is None and stride is None else stride
        shape = Shape.of(overlap, width, stride, self._shape.levels)
        require_memory(shape, "state", self.device)
        return self._reshaped(shape)

    @measurement
    def energy(self, hamiltonian: Observable) -> Tensor:
        """The energy per site."""
        hamiltonian = as_hamiltonian(hamiltonian, self._shape.levels)
        hamiltonian.terms_at()
        return expectation.average(self._gauged(), hamiltonian.terms).real

    def forward(self, hamiltonian: Observable) -> Tensor:
        return self.energy(hamiltonian)

    @measurement
    def expect(self, operator: Observable, site: int | None = None) -> Tensor:
        """⟨operator⟩ averaged over the sites, or beginning at one `site`. It is complex unless the operator is Hermitian."""
        if site is None:
            return expectation.average(self._gauged(), self._terms(operator))
        return expectation.at_site(self._gauged(), self._terms(operator), arguments.read_site(site))

    @measurement
    def profile(self, operator: Observable) -> Tensor:
        """⟨operator⟩ at each site of one period."""
        gauged, operator = self._gauged(), as_operator(operator, self._shape.levels)
        sites = range(math.lcm(self.period, operator.cell))
        return torch.stack([expectation.at_site(gauged, operator.terms, site) for site in sites])

    @measurement
    def variance(self, hamiltonian: Observable) -> Tensor:
        """(⟨H²⟩ − ⟨H⟩²) per site, which is 0 for an eigenstate."""
        hamiltonian = as_hamiltonian(hamiltonian, self._shape.levels)
        terms, parts = hamiltonian.terms_at(), expectation.live_parts(hamiltonian.terms)
        for part in (terms, *(part for _, part in parts)):
            require_fit(part, self._frame, self.stride)
        return expectation.variance_with_couplings(self._gauged(), terms, parts)

    @measurement
    def schmidt_values(self) -> Tensor:
        """At a cut between strides, falling. Above D = 64, a tail of total weight below 1e-13 is left out."""
        return entanglement.schmidt_values(self._gauged().form)

    @measurement
    def entropy(self) -> Tensor:
        """The von Neumann entropy of half the chain, cut between strides."""
        return entanglement.entropy(self._gauged().form)

    @measurement
    def correlation_length(self) -> Tensor:
        """In sites. It is 0 if no correlation outlasts a plaquette."""
        return spectrum.correlation_length(self._gauged().form, self.stride)

    @measurement
    def rate(self, other: "CPS") -> Tensor:
        """The return rate −ln|⟨other|self⟩|² per site."""
        if not isinstance(other, CPS):
            raise InputError(f"The rate compares two CPS, not a CPS and {type(other).__name__}.")
        mine, theirs = self._frame, other._frame
        if (mine.levels, mine.direction, mine.twist, self.device) != (
            theirs.levels,
            theirs.direction,
            theirs.twist,
            other.device,
        ):
            raise InputError(
                "The rate needs two states on one device with the same spin, basis and sublattice pattern."
            )
        stride = math.lcm(self.stride, other.stride)
        memory = max(state.width - state.stride for state in (self, other))
        shape = Shape.of(None, stride * (1 - memory // -stride), stride, mine.levels)
        require_memory(shape, "state", self.device)
        first, second = (
            construction.widen(s._gauged().form.correlator, s._shape, shape) for s in (other, self)
        )
        return spectrum.return_rate(first, second, stride)

    @measurement
    def correlation(
        self,
        first: Observable,
        second: Observable,
        distances: Any,
        *,
        connected: bool = False,
        site: int | None = None,
    ) -> Tensor:
        """⟨first_x second_(x+r)⟩ for each distance r (a number n means 0 … n), averaged over x unless `site` is given."""
        chosen, origin = arguments.read_distances(distances, 0), site and arguments.read_site(site)
        return correlations.correlation(
            self._gauged(), self._terms(first), self._terms(second), chosen, connected, origin
        )

    @measurement
    def structure_factor(self, operator: Observable, momenta: Any) -> Tensor:
        """Σ_r e^(iqr) ⟨A†_x A_(x+r)⟩ of the connected function, for each momentum q."""
        values = correlations.structure_factor(
            self._gauged(), self._terms(operator), arguments.read_numbers("momenta", momenta)
        )
        return refuse_gradient(
            values, momenta, "The structure factor has no gradient in the momenta."
        )

    @measurement
    def string_order(
        self, ends: Observable, middle: Observable, distances: Any, *, site: int | None = None
    ) -> Tensor:
        """⟨ends_x middle_(x+1) … middle_(x+r−1) ends_(x+r)⟩ for each distance r (a number n means 1 … n)."""
        a, b = (
            site_matrix(self._terms(op), self._shape.levels, "Each operator of a string")[1]
            for op in (ends, middle)
        )
        chosen, origin = arguments.read_distances(distances, 1), site and arguments.read_site(site)
        return strings.string_order(self._gauged(), a, b, chosen, origin)

    @measurement
    def density_matrix(self, sites: Any) -> Tensor:
        """The reduced density matrix of some sites (a number n means 0 … n − 1), in the z basis."""
        return strings.density_matrix(self._gauged(), arguments.read_sites(sites))

    @measurement
    def sample(self, count: int, sites: int, *, seed: int | None = None) -> Tensor:
        """Exact, independent configurations of shape (count, sites). Level 0 is up along the basis axis."""
        count, sites, generator = (
            whole_number("count", count),
            whole_number("sites", sites),
            construction.make_generator(seed),
        )
        return configurations.sample(
            self._gauged().chain, self._shape, self._frame, count, sites, generator
        )

    @measurement
    def amplitude(self, configuration: Any) -> Tensor:
        """The unnormalised amplitude on a ring, for levels along the basis axis. Leading axes are a batch."""
        return configurations.amplitude(self._tensor(), self._shape, self._frame, configuration)

    @measurement
    def ring(self, sites: int) -> Tensor:
        """The normalised state vector of a ring in the z basis, with site 0 as the most significant digit."""
        return configurations.ring_vector(
            self._gauged().form.correlator, self._shape, self._frame, whole_number("sites", sites)
        )

    def save(self, path: storage.PathLike) -> None:
        record = state_record(self.correlator, self._shape, self._frame)
        storage.write_atomically(path, lambda file: torch.save(record, file))

    @classmethod
    def load(cls, path: storage.PathLike, *, device: Device = None) -> Self:
        """Read a saved state, or the latest state of a checkpoint or a run folder."""
        record = storage.read_record(path)
        try:
            state = cls._from_record(
                record["state"] if record["format"] == storage.CHECKPOINT_FORMAT else record
            )
        except (KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged: it lacks {error}.") from None
        return state.to(resolve_device(device))

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> Self:
        frame = Frame(record["levels"], record["basis"], record["twist"])
        return cls._of(
            *arguments.read_correlator(record["correlator"], frame.levels, record["stride"]), frame
        )

    def get_extra_state(self) -> dict[str, Any]:
        return {"basis": self._frame.basis, "twist": self._frame.twist}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._frame = Frame(self._shape.levels, state["basis"], state["twist"])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if (dtype := fn(self.correlator.detach().new_empty(0)).dtype) != torch.complex128:
            raise InputError(
                f"A CPS stays complex128. Converting it to {dtype} would lose its phases or its precision."
            )
        return super()._apply(fn, recurse)

    def extra_repr(self) -> str:
        return f"width={self.width}, stride={self.stride}, spin={self.spin:g}, basis={self.basis!r}"


def state_record(tensor: Tensor, shape: Shape, frame: Frame) -> dict[str, Any]:
    """A state in its stored format."""
    layout = {
        "stride": shape.stride,
        "levels": frame.levels,
        "basis": frame.basis,
        "twist": frame.twist,
    }
    return storage.stamp(storage.STATE_FORMAT) | layout | {"correlator": tensor.detach().cpu()}


def require_state(name: str, state: Any) -> CPS:
    if not isinstance(state, CPS):
        raise InputError(
            f"{name} must be a CPS, such as CPS.product('up', overlap=4) or found.state, not {type(state).__name__}."
        )
    return state


def require_no_graph(state: CPS, name: str) -> CPS:
    """For what returns plain numbers. Inside `found.measure`, it would silently drop a part of the gradient."""
    if is_followed(state.correlator) and not state.correlator.is_leaf:
        raise InputError(
            f"{name} has no gradient, and this state carries one. Call it under torch.no_grad() if that is meant."
        )
    return state


def _layout(
    overlap: int | None,
    width: int | None,
    stride: int | None,
    spin: float | str,
    basis: Basis,
    device: Device,
) -> tuple[Shape, Frame, torch.device]:
    frame, target = Frame(levels_of(spin), basis), resolve_device(device)
    shape = Shape.of(overlap, width, stride, frame.levels)
    require_memory(shape, "state", target)
    return shape, frame, target
