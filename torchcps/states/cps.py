"""The uniform correlator product state, as users hold it."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchcps.engines.environment import normalise
from torchcps.engines.memory import require_memory
from torchcps.errors import InputError
from torchcps.formats import files
from torchcps.formats.state import StateRecord, read_frame, read_state, write_frame, write_state
from torchcps.linalg.devices import Device, resolve_device
from torchcps.models.frame import Basis, Frame
from torchcps.models.layout import Layout
from torchcps.models.plane import lacking
from torchcps.models.system import SiteLike, System
from torchcps.states import arguments, construction
from torchcps.states.enlarge import require_larger
from torchcps.states.measurements import Measurements, Observable
from torchcps.states.origin import Origin, canonical_in, is_followed
from torchcps.states.patterns import Pattern, read_pattern
from torchcps.states.plane.state import PlaneCPS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CPS(Measurements, nn.Module):
    """The state of a chain, a ladder, a cylinder or an array, finite or infinite.

    An amplitude is the product of the `correlator` over all plaquettes. In an MPS they are sites.
    A finite system or a long cell has a tensor for each site, and a small one is a state vector.
    It is a module with that one complex128 parameter. Measurements are in the user's frame. They
    are tensors that carry gradients, and that NumPy and Matplotlib take as they are.

    Args:
        tensor: in any gauge, with the shape (d, d), (d, D/d, d), or one axis for each site. Its
            levels count along `basis`, from up to down.
        stride: needed if the tensor has one axis for each site, and the stride is not 1.
        bond: χ, if the entries are matrices. They are then the last two axes: (D, d, χ, χ).
        spin: 0.5 (the default), 1, "3/2", ...
        site, lattice: as for `Operator`.
        basis: "z", "x", "y", or an angle from z towards x.
        device: by default that of the tensor.

    Example:
        >>> cluster = tc.CPS([[1, 1], [1, -1]])
        >>> f"{cluster.expect('ZXZ'):.3f}"
        '1.000'
    """

    _origin: Origin | None = None

    uncertainty: float | None = None
    """For the package's own use: if torchcps chose the shape, the state's error per √site."""

    def __init__(
        self,
        tensor: Any,
        *,
        stride: int | None = None,
        bond: int | None = None,
        spin: float | str | None = None,
        basis: Basis = "z",
        site: SiteLike = None,
        lattice: str | None = None,
        device: Device = None,
    ) -> None:
        super().__init__()
        state = arguments.read_correlator(tensor, _frame(spin, site, lattice, basis), stride, bond)
        stays = device is None and isinstance(tensor, Tensor)
        self._hold(
            state.layout, state.correlator if stays else state.correlator.to(resolve_device(device))
        )
        if is_followed(tensor):
            self._origin = Origin.of(tensor, self.layout)

    @classmethod
    def of(cls, layout: Layout, tensor: Tensor) -> Self:
        """For the package's own use: wrap a tensor that needs no checks and no copy."""
        state = cls.__new__(cls)
        nn.Module.__init__(state)
        state._hold(layout, tensor.detach().to(torch.complex128))
        return state

    def _hold(self, layout: Layout, tensor: Tensor) -> None:
        self.layout, self.correlator = layout, nn.Parameter(tensor)
        mark_cell(self.correlator, self.layout)

    @classmethod
    def computed(cls, layout: Layout, tensor: Tensor) -> Self:
        """For the package's own use: a state whose correlator is a tensor, not a parameter."""
        state = cls.of(layout, tensor)
        del state.correlator
        vars(state)["correlator"] = tensor
        return state

    @classmethod
    def from_record(cls, record: StateRecord) -> Self:
        """For the package's own use: a checked copy."""
        if record.bases is not None:
            return cast(Self, PlaneCPS.of(record.correlator, record.bases, record.phase))
        checked = arguments.checked_state(record)
        state = cls.of(checked.layout, checked.correlator)
        state.uncertainty = record.uncertainty
        return state

    def record(self) -> StateRecord:
        """For the package's own use."""
        return StateRecord(self.layout, self.correlator.detach(), self.uncertainty)

    @classmethod
    def random(
        cls,
        overlap: int | None = None,
        *,
        width: int | None = None,
        stride: int | None = None,
        bond: int | None = None,
        spin: float | str | None = None,
        basis: Basis = "z",
        seed: int | None = None,
        site: SiteLike = None,
        lattice: Any = None,
        length: int | None = None,
        periodic: bool = False,
        device: Device = None,
    ) -> Self:
        """A canonical state whose rows are random complex unit vectors.

        Args:
            overlap: n for the width 2n and the stride n. Or give `width`, with a `stride`.
            bond: the size of each entry, 1 by default.
            spin, site, lattice, basis, device: as for `CPS`.
            length, periodic: as for `Operator`. A finite state needs no width.
            seed: by default torch's own generator is used.

        Returns:
            A new CPS.

        Example:
            >>> tc.CPS.random(width=3, bond=2, seed=0).correlator.shape
            torch.Size([4, 2, 2, 2])
        """
        system = System.read(spin, site, lattice, None, length, periodic)
        layout = Layout.read(overlap, width, stride, bond, Frame.of(system, basis))
        require_memory(layout, "state", target := resolve_device(device))
        rows = construction.noise(layout, construction.make_generator(seed))
        return cls.of(layout, normalise(layout, rows).to(target))

    @classmethod
    def product(
        cls,
        pattern: Pattern,
        overlap: int | None = None,
        *,
        width: int | None = None,
        stride: int | None = None,
        bond: int = 1,
        spin: float | str | None = None,
        basis: Basis = "z",
        site: SiteLike = None,
        lattice: Any = None,
        length: int | None = None,
        periodic: bool = False,
        device: Device = None,
    ) -> Self:
        """A product state.

        Args:
            pattern: "up", "down", "+x", "-y", …, "neel", a pattern such as "up,up,down", or a list
                with the amplitudes of each site. On a lattice also "checkerboard" or "stripes".
                Other sites than spins have their levels as names: "1", "checkerboard(2,0)".
            overlap, width, stride, bond: as for `CPS.random`.
            spin, site, lattice, length, periodic, basis, device: the same.

        Returns:
            A new CPS.

        Example:
            >>> tc.CPS.product("neel", overlap=2).profile("Z").tolist()
            [1.0, -1.0]
        """
        system = System.read(spin, site, lattice, None, length, periodic)
        layout = Layout.read(overlap, width, stride, bond, Frame.of(system, basis))
        require_memory(layout, "state", target := resolve_device(device))
        state = construction.fit_pattern(read_pattern(pattern, layout.system), layout)
        return cls.of(state.layout, state.correlator.to(target))

    @property
    def width(self) -> int:
        """The sites in a plaquette."""
        return self.layout.width

    @property
    def stride(self) -> int:
        """The sites from one plaquette to the next."""
        return self.layout.stride

    @property
    def bond(self) -> int:
        """The size of the matrix in each entry of the correlator."""
        return self.layout.bond

    @property
    def spin(self) -> float:
        """The spin of a site."""
        return (self.layout.system.levels - 1) / 2

    @property
    def site(self) -> str | None:
        """The kind of site, such as "boson(3)", or None for a spin."""
        return self.layout.frame.site.name if self.layout.frame.site else None

    @property
    def lattice(self) -> str | None:
        """Such as "square(6)", or None for a chain."""
        return str(self.layout.frame.lattice) if self.layout.frame.lattice else None

    @property
    def order(self) -> tuple[int, ...] | None:
        """The sites of a finite system as its chain takes them, or None for an infinite one.

        It is their own order, unless another is clearly cheaper. Only the cuts follow it.
        """
        return self.layout.frame.extent.order if self.layout.frame.extent else None

    @property
    def basis(self) -> Basis:
        """The axis along which the correlator counts its levels."""
        return self.layout.frame.basis

    @property
    def symmetry(self) -> str:
        """The one by whose sectors the correlator is stored, such as "N,Sz", or "none"."""
        return self.layout.symmetry

    @property
    def period(self) -> int:
        """The sites after which the state repeats."""
        return self.layout.period

    @property
    def device(self) -> torch.device:
        """Where the correlator lives."""
        return self.correlator.device

    def followed_correlator(self) -> Tensor:
        if self._origin is not None and is_followed(self.correlator):
            if (attached := self._origin.attach(self.correlator)) is not None:
                return attached
            self._origin = None
        return self.correlator

    def canonical(self) -> Self:
        """The same state with orthonormal rows, in dense tensors.

        Returns:
            A new CPS. Until either is changed, its gradients reach this state too.

        Example:
            >>> tc.CPS([[1, 1], [1, 1]]).canonical().correlator.abs().max().item() < 0.71
            True
        """
        state = self.in_layout(self.layout)
        state.uncertainty = self.uncertainty
        return state

    def widen(
        self,
        overlap: int | None = None,
        *,
        width: int | None = None,
        stride: int | None = None,
        bond: int | None = None,
    ) -> Self:
        """The same state in a larger shape.

        Args:
            overlap, width, stride, bond: what is left out stays as it is. The stride must be a
                multiple of the old one, and neither width − stride nor the bond may shrink.

        Returns:
            A new canonical CPS. Until either is changed, its gradients reach this state too.

        Example:
            >>> tc.CPS.random(overlap=1).widen(width=4, bond=2)
            CPS(width=4, stride=1, bond=2, spin=0.5, basis='z')
        """
        return self.in_layout(self.layout.dense().changed(overlap, width, stride, bond))

    def in_layout(self, layout: Layout) -> Self:
        """For the package's own use: the canonical form in a layout that is at least as large."""
        layout = layout.dense() if layout == self.layout else replace(layout, sectors=None)
        require_larger(self.layout.dense(), layout)
        require_memory(layout, "state", self.device)
        if not isinstance(self.correlator, nn.Parameter):
            return self.computed(layout, canonical_in(self.correlator, self.layout, layout))
        with torch.no_grad():
            state = self.of(layout, canonical_in(self.correlator, self.layout, layout).clone())
        if is_followed(self.correlator):
            self.followed_correlator()  # forgets an origin that no longer holds
            origin = self._origin or Origin.of(self.correlator, self.layout)
            state._origin = origin.leading_to(layout)
        return state

    def without_sectors(self) -> Self:
        """For the package's own use: the same state with dense tensors, and the same gradients."""
        if self.layout.sectors is None:
            return self
        return self.in_layout(self.layout.dense()).with_uncertainty(self.uncertainty)

    def on(self, system: System) -> Self:
        """For the package's own use: with an operator's site and lattice, if it names none."""
        layout = replace(self.layout, frame=self.layout.frame.on(system))
        if layout == self.layout:
            return self
        if sectors := layout.sectors:
            layout = replace(
                layout,
                sectors=replace(sectors, conserved=replace(sectors.conserved, frame=layout.frame)),
            )
        state = self.with_uncertainty(self.uncertainty)
        state.layout = layout
        return state

    def with_uncertainty(self, uncertainty: float | None) -> Self:
        """For the package's own use: the same parameter, in a state that is this far off."""
        state = copy.copy(self)
        state.uncertainty, state._origin = uncertainty, self._origin
        return state

    def plot(self, operator: Observable | None = None, *, seed: int = 0) -> "Figure":
        """An operator's profile, correlations and structure factor, and a sample.

        Args:
            operator: by default the first diagonal one of the site, such as Sz or N.
            seed: of the sample.

        Returns:
            A Matplotlib figure, which a notebook shows and `savefig` writes.

        Example:
            >>> tc.CPS.random(width=4, lattice="square(3)", seed=0).plot("Z").savefig("state.png")
        """
        from torchcps.plots.state import plot_state  # Matplotlib is slow to import

        return plot_state(self, operator or _diagonal_letter(self.layout.system), seed)

    def forward(self, hamiltonian: Observable) -> Tensor:
        """The same as `energy`."""
        return self.energy(hamiltonian)

    def save(self, path: files.PathLike) -> None:
        """Write the state to a file, whole or not at all.

        Args:
            path: its folder must exist.

        Example:
            >>> tc.CPS.random(overlap=2).save("state.pt")
        """
        record = write_state(self.record())
        files.write_atomically(path, lambda file: torch.save(record, file))

    @classmethod
    def load(cls, path: files.PathLike, *, device: Device = None) -> Self:
        """Read a state. No code in the file can run.

        Args:
            path: a saved state, or a checkpoint or a run folder, which give their latest state.
            device: by default torch's own.

        Returns:
            A new CPS, or a `PlaneCPS`.

        Example:
            >>> tc.CPS.random(overlap=2).save("state.pt")
            >>> tc.CPS.load("state.pt").width
            4
        """
        record = files.read_record(path)
        try:
            state = cls.from_record(read_state(record))
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged: it lacks {error}.") from None
        return state.to(resolve_device(device))

    # The hooks of nn.Module

    def get_extra_state(self) -> dict[str, Any]:
        return write_frame(self.layout.frame)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.layout = replace(self.layout, frame=read_frame(state, self.layout.levels))

    def __getstate__(self) -> dict[str, Any]:
        """A copy stands alone."""
        return nn.Module.__getstate__(self) | {"_origin": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        nn.Module.__setstate__(self, state)
        mark_cell(self.correlator, self.layout)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if (dtype := fn(self.correlator.detach().new_empty(0)).dtype) != torch.complex128:
            raise InputError(
                f"A CPS stays complex128. Converting it to {dtype} would lose its phases or its "
                "precision."
            )
        super()._apply(fn, recurse)
        mark_cell(self.correlator, self.layout)
        return self

    def extra_repr(self) -> str:
        bond = "" if self.layout.is_plain else f", bond={self.bond}"
        sizes = f"width={self.width}, stride={self.stride}{bond}" + ", cell" * self.layout.is_cell
        if self.layout.is_finite:
            sizes = f"bond={self.bond}" if self.layout.is_cell else "state vector"
        spin = "" if self.site else f", spin={self.spin:g}, basis={self.basis!r}"
        return (
            f"{sizes}{spin}{self.layout.system.keywords()}"
            + ", purified" * self.layout.frame.is_purified
            + f", symmetry={self.symmetry!r}" * bool(self.layout.sectors)
        )


def mark_cell(parameter: Tensor, layout: Layout) -> None:
    """An optimiser gets the bare parameter, whose flat shape does not tell the cuts of a cell."""
    if layout.is_cell:
        vars(parameter)["cell_layout"] = layout


def _frame(spin: float | str | None, site: SiteLike, lattice: str | None, basis: Basis) -> Frame:
    return Frame.of(System.read(spin, site, lattice), basis)


def _diagonal_letter(system: System) -> str:
    if system.site is None:
        return "Z" if system.levels == 2 else "Sz"
    letters = system.site.matrices
    return next((name for name, m in letters.items() if not (m - np.diag(np.diag(m))).any()), "I")


def require_state(name: str, state: Any) -> CPS:
    if isinstance(state, PlaneCPS):
        raise lacking("tensors of a chain, which this needs")
    if not isinstance(state, CPS):
        raise InputError(
            f"{name} must be a CPS, such as CPS.product('up', overlap=4) or found.state, "
            f"not {type(state).__name__}."
        )
    return state


def require_no_graph(state: Any, user: str) -> CPS:
    """For what returns plain numbers, which inside `found.measure` would drop a gradient."""
    correlator = require_state("state", state).correlator
    if is_followed(correlator) and not correlator.is_leaf:
        raise InputError(
            f"{user} has no gradient, and this state carries one. Call it under torch.no_grad() "
            "if that is meant."
        )
    return state
