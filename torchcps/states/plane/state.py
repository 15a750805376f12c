"""The correlator product state of the infinite square lattice, as users hold it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchcps.engines.plane.faces import Q
from torchcps.engines.plane.plaquettes import STRIDES, origins, side_of, symmetries_of, widened
from torchcps.errors import InputError, whole_number
from torchcps.formats import files
from torchcps.formats.state import StateRecord, write_state
from torchcps.linalg.devices import Device, resolve_device
from torchcps.models import terms as algebra
from torchcps.models.frame import Basis, Frame
from torchcps.models.lattices import PLANE
from torchcps.models.layout import Layout
from torchcps.models.operator import Operator, as_hamiltonian, as_operator
from torchcps.models.plane import CELL, PAULI, Site2D, lacking
from torchcps.models.system import System
from torchcps.models.terms import Terms
from torchcps.states import arguments
from torchcps.states.measure.measured import measurement
from torchcps.states.origin import is_followed
from torchcps.states.plane.values import Values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SYSTEM = System(lattice=PLANE)
FURTHEST_PAIR = 200  # sites along one axis
OF_A_CHAIN = (
    *("entropy", "entropies", "schmidt_values", "entanglement_spectrum", "variance", "rate"),
    *("overlap", "sample", "density_matrix", "string_order", "canonical", "to_mps"),
)


def read_side(width: Any) -> int:
    side = whole_number("width", width)
    if side not in STRIDES:
        cause = (
            f"one table of side {side} has 2^{side**2} entries"
            if side > 4
            else "a side of 1 is a product state"
        )
        raise InputError(
            f"On the plane, width is the side of a plaquette: 2, 3 or 4, since {cause}."
            + " For more accuracy use a cylinder, such as lattice='square(8, cylinder)'."
            * (side > 4)
        )
    return side


def layout_with(side: int, basis: Basis = "z") -> Layout:
    return Layout(side, STRIDES[side], 1, Frame.of(SYSTEM, basis))


def basis_of(bases: np.ndarray) -> Basis:
    """The name of the axis along which the levels count, or its polar angle."""
    level = bases[0, 0, :, 0]
    axis = np.abs(np.einsum("i,aij,j->a", level.conj(), PAULI, level))
    return "xyz"[axis.argmax()] if axis.max() > 1 - 1e-9 else math.acos(axis[2])


class PlaneCPS(nn.Module):
    """A state of spins 1/2 on the infinite square lattice: log ψ = Σ `theta` over all plaquettes.

    It is a module with that one complex128 parameter. `ground_state` and `evolve` give one for
    lattice="plane", and `CPS.load` reads it. Its measurements carry gradients.

    Args:
        theta: the logarithm of the correlator, for each of the 16, 512 or 65,536 configurations of
            a plaquette of side 2, 3 or 4. Bit side·y + x of the index is the level at (x, y). Below
            side 4 it may have a row for each of the origins (0, 0), (0, 1), (1, 0) and (1, 1).
        bases: `bases[x % 2, y % 2]` is a unitary whose columns are the levels of that site. By
            default they are up and down.
        device: by default that of `theta`.

    Example:
        >>> f"{tc.PlaneCPS(np.zeros(16)).expect('X'):.3f}"
        '1.000'
    """

    site, lattice, spin, bond, symmetry, uncertainty = None, "plane", 0.5, 1, "none", None
    phase: Tensor
    _kept: tuple[Tensor, Values] | None = None

    def __init__(self, theta: Any, bases: Any = None, *, device: Device = None) -> None:
        super().__init__()
        table, self.bases = _read_table(theta), _read_bases(bases)
        stays = device is None and isinstance(theta, Tensor)
        self.theta = nn.Parameter(table if stays else table.to(resolve_device(device)))
        self.register_buffer("phase", torch.ones(Q, dtype=torch.float64, device=self.device))
        self.layout = layout_with(side_of(table), basis_of(self.bases))

    @classmethod
    def of(cls, table: Tensor, bases: Any, phase: Tensor | None) -> Self:
        """For the package's own use: with the weights of a block on the far boundary.

        In an ordered state |ψ|² has several phases, and these weights pick one.
        """
        state = cls(table, bases)
        if phase is not None:
            if phase.shape != state.phase.shape or not (phase.isfinite() & (phase >= 0)).all():
                raise InputError("The boundary of this state is damaged.")
            state.phase = phase.to(state.phase)
        return state

    def with_table(self, table: Tensor) -> Self:
        """For the package's own use: a state whose θ is a tensor, not a parameter."""
        state = self.of(table, self.bases, self.phase)
        del state.theta
        vars(state)["theta"] = table.to(torch.complex128)
        return state

    def record(self) -> StateRecord:
        """For the package's own use."""
        return StateRecord(
            self.layout,
            self.theta.detach(),
            None,
            torch.tensor(self.bases, device="cpu"),
            self.phase,
        )

    @property
    def width(self) -> int:
        """The side of a plaquette."""
        return self.layout.width

    @property
    def stride(self) -> int:
        """The sites from one plaquette to the next, along each axis."""
        return self.layout.stride

    @property
    def basis(self) -> Basis:
        """The axis along which the levels count, or its angle from z."""
        return self.layout.frame.basis

    @property
    def device(self) -> torch.device:
        """Where θ lives."""
        return self.theta.device

    def widen(self, *, width: int) -> Self:
        """The same state with larger plaquettes.

        Args:
            width: their side.

        Returns:
            A new PlaneCPS.

        Example:
            >>> tc.PlaneCPS(np.zeros(16)).widen(width=3).theta.shape
            torch.Size([4, 512])
        """
        if read_side(width) < self.width:
            raise InputError(f"The state has the width {self.width}, and cannot shrink to {width}.")
        return self.of(widened(self.theta.detach(), width), self.bases, self.phase)

    def _measured(self, function: Callable[[Values], Tensor]) -> Tensor:
        table = self.theta.detach()
        if (
            self._kept is None
            or self._kept[0].device != table.device
            or not torch.equal(self._kept[0], table)
        ):
            with torch.no_grad():
                self._kept = (
                    table.clone(),
                    Values(table, self.bases, self.phase, symmetries_of(table)),
                )
        return _Lazily.apply(self.theta, self._kept[1], function)

    def _by_couplings(self, terms: Terms, function: Callable[[Values, Terms], Tensor]) -> Tensor:
        """Σ coupling × value, so that gradients reach the couplings."""
        parts = algebra.split(terms) or {(): {}}
        weights = [algebra.weight(couplings, None) for couplings in parts]
        if not any(map(is_followed, weights)):
            return self._measured(lambda values: function(values, algebra.freeze(terms)))
        each = self._measured(
            lambda values: torch.stack([function(values, part) for part in parts.values()])
        )
        return sum((weight * one for weight, one in zip(weights, each, strict=True)), 0 * each[0])

    @measurement
    def expect(self, operator: Operator | str, site: Any = None) -> Tensor:
        """The expectation value of a local operator.

        Args:
            operator: text such as "X" or "Z*Z[1,0]". A word such as "ZZ" is summed over both bonds.
            site: (x, y). By default its sum is divided by the number of sites.

        Returns:
            A number, which is complex unless the operator is Hermitian.

        Example:
            >>> f"{tc.PlaneCPS(np.zeros(16)).expect('XX'):.3f}"
            '2.000'
        """
        return self.of_terms(as_operator(operator, SYSTEM).terms, _origins(site))

    def of_terms(self, terms: Terms, sites: tuple[Site2D, ...] = CELL) -> Tensor:
        """For the package's own use: the mean over these sites."""
        value = self._by_couplings(terms, lambda values, part: values.mean(part, sites))
        frozen = algebra.freeze(terms)
        return (
            value.real
            if _is_hermitian(algebra.anchor(frozen) if sites == CELL else frozen)
            else value
        )

    @measurement
    def energy(self, hamiltonian: Operator | str) -> Tensor:
        """The energy per site.

        Args:
            hamiltonian: constant and Hermitian.

        Returns:
            A real number.

        Example:
            >>> f"{tc.PlaneCPS(np.zeros(16)).energy('-ZZ - 3*X'):.3f}"
            '-3.000'
        """
        return self.of_terms(as_hamiltonian(hamiltonian, SYSTEM).terms).real

    def forward(self, hamiltonian: Operator | str) -> Tensor:
        """The same as `energy`."""
        return self.energy(hamiltonian)

    @measurement
    def profile(self, operator: Operator | str) -> Tensor:
        """The expectation value on each site of the cell.

        Args:
            operator: a local operator.

        Returns:
            Two by two numbers, with x first.

        Example:
            >>> tc.PlaneCPS(np.zeros(16)).profile("X").numpy().round(3).tolist()
            [[1.0, 1.0], [1.0, 1.0]]
        """
        return torch.stack([self.expect(operator, site) for site in CELL]).view(2, 2)

    @measurement
    def correlation(
        self,
        first: Operator | str,
        second: Operator | str,
        distances: Any,
        *,
        connected: bool = False,
        site: Any = None,
    ) -> Tensor:
        """The two-point function ⟨first_r second_(r + d)⟩.

        Args:
            first, second: local operators, whose couplings take no gradient.
            distances: a list of displacements (x, y), or a number n for 0 … n along both axes.
            connected: subtract the product of the two means.
            site: r. By default the result is averaged over the cell.

        Returns:
            One number for each displacement. For a number, a row along x and a row along y.

        Example:
            >>> tc.PlaneCPS(np.zeros(16)).correlation("Z", "Z", 2).numpy().round(3) + 0
            array([[1., 0., 0.],
                   [1., 0., 0.]])
        """
        (steps, shape), sites = read_displacements(distances), _origins(site)
        pair = _constant(first), _constant(second)
        found = self._measured(lambda values: values.pairs(*pair, steps, sites, connected))
        is_real = all(map(_is_hermitian, pair)) and found.imag.abs().max() <= 1e-5
        return (found.real if is_real else found).view(shape)

    @measurement
    def structure_factor(self, operator: Operator | str, momenta: Any) -> Tensor:
        """`Σ_d e^(iq·d) ⟨A†_r A_(r + d)⟩` of the connected function, so without Bragg peaks.

        Args:
            operator: A.
            momenta: pairs (qx, qy) on the last axis of any array.

        Returns:
            One real number for each momentum.

        Example:
            >>> tc.PlaneCPS(np.zeros(16)).structure_factor("Z", [(0, np.pi)]).numpy().round(3)
            array([1.])
        """
        if is_followed(momenta):
            raise InputError("The structure factor has no gradient in the momenta.")
        pairs, terms = arguments.read_plane_momenta(momenta), _constant(operator)
        found = self._measured(lambda values: values.structure_factor(terms, pairs.reshape(-1, 2)))
        return found.view(pairs.shape[:-1])

    @measurement
    def correlation_length(self) -> Tensor:
        """The longest one, along either axis.

        Returns:
            A number of sites.

        Example:
            >>> tc.PlaneCPS(np.zeros(16)).correlation_length().item()
            0.0
        """
        return self._measured(Values.correlation_length)

    def block_probabilities(self) -> np.ndarray:
        """For the package's own use: those of the levels of 2×2 sites."""
        return self._measured(lambda values: values.contraction.probabilities.sum((1, 2, 3))).numpy(
            force=True
        )

    def emptiest_level(self) -> float:
        """For the package's own use: the least probability of any level of a site."""
        block = self.block_probabilities().reshape(2, 2, 2, 2)
        return min(np.moveaxis(block, n, 0).sum((1, 2, 3)).min() for n in range(4))

    def plot(self, operator: Operator | str | None = None) -> "Figure":
        """An operator's profile, its correlations along both axes, and its structure factor.

        Args:
            operator: by default Z.

        Returns:
            A Matplotlib figure, which a notebook shows and `savefig` writes.

        Example:
            >>> tc.PlaneCPS(np.zeros(16)).plot().savefig("plane.png")
        """
        from torchcps.plots.plane import plot_plane  # Matplotlib is slow to import

        with torch.no_grad():
            return plot_plane(self, operator or "Z")

    def save(self, path: files.PathLike) -> None:
        """Write the state to a file, whole or not at all.

        Args:
            path: its folder must exist.

        Example:
            >>> tc.PlaneCPS(np.zeros(16)).save("plane.pt")
            >>> tc.CPS.load("plane.pt")
            PlaneCPS(width=2, basis='z')
        """
        record = write_state(self.record())
        files.write_atomically(path, lambda file: torch.save(record, file))

    # The hooks of nn.Module

    def __getattr__(self, name: str) -> Any:
        if name in OF_A_CHAIN:
            raise _Lacking(*lacking(name.replace("_", " ")).args)
        return super().__getattr__(name)

    def __getstate__(self) -> dict[str, Any]:
        return nn.Module.__getstate__(self) | {"_kept": None}

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.bases, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.bases, self._kept = _read_bases(state), None
        self.layout = layout_with(self.width, basis_of(self.bases))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if (dtype := fn(self.theta.detach().new_empty(0)).dtype) != torch.complex128:
            raise InputError(f"A PlaneCPS stays complex128, and cannot become {dtype}.")
        return super()._apply(fn, recurse)

    def extra_repr(self) -> str:
        return f"width={self.width}, basis={self.basis!r}"


class _Lacking(InputError, AttributeError):
    """`hasattr` and a user both get their answer."""


class _Lazily(torch.autograd.Function):
    """A value uses the symmetries of the state. Its gradient cannot, and is computed on demand."""

    @staticmethod
    def forward(
        context: Any, table: Tensor, values: Values, function: Callable[[Values], Tensor]
    ) -> Tensor:
        context.save_for_backward(table)
        context.rest, context.function = (values.bases, values.phase), function
        return function(values).clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        table = context.saved_tensors[0].detach().requires_grad_()
        with torch.enable_grad():
            value = context.function(Values(table, *context.rest))
        return torch.autograd.grad(value, table, cotangent)[0], None, None


def _is_hermitian(terms: Terms) -> bool:
    return not any(pattern.imag.any() for pattern in terms.values())


def _constant(operator: Operator | str) -> Terms:
    terms = as_operator(operator, SYSTEM).terms
    if any(is_followed(algebra.weight(couplings, None)) for couplings, _ in terms):
        raise InputError("On the plane, the operators of a two-point function take no gradient.")
    return algebra.freeze(terms)


def _pair(what: str, given: Any, most: int) -> Site2D:
    if not hasattr(given, "__len__") or len(given) != 2:
        raise InputError(f"{what} on the plane is (x, y), not {given!r}.")
    x, y = (
        whole_number(what, one, -most, most)
        for one in (given.tolist() if hasattr(given, "tolist") else given)
    )
    return x, y


def _origins(site: Any) -> tuple[Site2D, ...]:
    return CELL if site is None else (_pair("A site", site, 10**9),)


def read_displacements(distances: Any) -> tuple[list[Site2D], tuple[int, ...]]:
    """With the shape of the result."""
    if not isinstance(distances, list | tuple) and np.ndim(distances) == 0:
        reach = range(1 + whole_number("distances", distances, 0, FURTHEST_PAIR))
        return [(r, 0) for r in reach] + [(0, r) for r in reach], (2, len(reach))
    if len(distances) == 0:
        raise InputError("A correlation needs at least one displacement.")
    return [_pair("A displacement", one, FURTHEST_PAIR) for one in distances], (len(distances),)


def _read_table(theta: Any) -> Tensor:
    try:
        table = (
            (theta if isinstance(theta, Tensor) else torch.from_numpy(np.array(theta)))
            .detach()
            .to(torch.complex128)
        )
    except (TypeError, ValueError, RuntimeError):
        raise InputError("theta must be an array of numbers.") from None
    for side in STRIDES:
        shape = len(origins(side)), 1 << side**2
        if table.shape in (shape, shape[1:]):
            if not table.isfinite().all():
                raise InputError("theta must be finite. For a zero give a low value, such as -15.")
            return table.expand(shape).clone()
    raise InputError(
        f"theta has the shape {tuple(table.shape)}. It needs 16, 512 or 65,536 entries, and below "
        "that may have four such rows."
    )


def _read_bases(bases: Any) -> np.ndarray:
    given = (
        np.eye(2)
        if bases is None
        else bases.cpu().numpy()
        if isinstance(bases, Tensor)
        else np.asarray(bases)
    )
    is_fit = given.dtype.kind in "iufc" and given.shape in ((2, 2), (2, 2, 2, 2))
    if not is_fit or not np.allclose(given @ given.conj().swapaxes(-1, -2), np.eye(2), 0, 1e-10):
        raise InputError(
            "bases must be one unitary 2×2 matrix, or one for each site of the 2×2 cell."
        )
    return np.broadcast_to(given, (2, 2, 2, 2)).astype(complex)
