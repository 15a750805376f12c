"""Finite-entanglement scaling: extrapolating a series of ground states to infinite overlap."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from torchcps.algorithms.ground.ground_state import ground_state
from torchcps.cautions import UNRESOLVED_SERIES
from torchcps.engines.memory import require_least
from torchcps.errors import InputError, warn, whole_number
from torchcps.linalg.devices import resolve_device
from torchcps.models.frame import Frame
from torchcps.models.layout import Layout
from torchcps.models.operator import Operator, as_hamiltonian
from torchcps.models.system import System, require_infinite
from torchcps.states.arguments import as_list

FEWEST_SIZES = 4  # a power law with its limit has three parameters
MOST_SIZES = 200
CRITICAL_BEND = 0.2  # the most that d ln(dξ/dn) / d ln n may differ from 0 in a critical chain
GAPPED_BEND = -0.25  # a curve that bends down more than this saturates, and is no power law
MOST_CORRECTIONS = 3
SETTLED_ENTROPY = 1e-3  # between the last two bonds
SMALLEST_CHARGE = 0.3  # no unitary critical chain has c below 1/2


@dataclass(frozen=True)
class Scaling:
    """The extrapolation of a series of ground states, as `scaling` returns it.

    Each error is the largest departure from the estimate among fits of several windows and orders.

    Args:
        phase: "critical", "gapped", or "unresolved" if the series is too short to tell.
        energy: the limit of the energy per site.
        energy_error: its error.
        central_charge: c in S = c/6 · ln ξ. Only a critical chain has one.
        central_charge_error: its error.
        kappa: κ in ξ ∝ n^κ, for the size n. Only a critical chain has one.
        kappa_error: its error.
        converged: whether every search converged.
        sizes: the overlaps, widths or bonds of the series, rising.
        energies: the energy per site at each size.
        entropies: the entanglement entropy S at each size.
        correlation_lengths: ξ at each size.

    Example:
        >>> fit = tc.scaling("ising(h=3)", overlaps=range(1, 5))
        >>> fit.phase, fit.central_charge, fit.sizes
        ('gapped', None, [1, 2, 3, 4])
    """

    phase: str
    energy: float
    energy_error: float
    central_charge: float | None
    central_charge_error: float | None
    kappa: float | None
    kappa_error: float | None
    converged: bool
    sizes: list[int] = field(repr=False)
    energies: list[float] = field(repr=False)
    entropies: list[float] = field(repr=False)
    correlation_lengths: list[float] = field(repr=False)


class _Estimate(NamedTuple):
    value: float
    error: float


class _Fit(NamedTuple):
    order: int  # the number of corrections
    coefficient: float  # of the first leading term


def scaling(
    hamiltonian: Operator | str,
    overlaps: Any = None,
    *,
    widths: Any = None,
    bonds: Any = None,
    **options: Any,
) -> Scaling:
    """Find the ground states at a series of sizes, and extrapolate them to infinite size.

    Args:
        hamiltonian: an operator, or its text.
        overlaps: at least four overlaps. 2 to 8 do well.
        widths: at least four widths at one stride, in place of the overlaps.
        bonds: at least four bonds, in place of either. The width is then 1 unless it is given.
        **options: those of `ground_state`.

    Returns:
        The phase and the limit of the energy, and for a critical chain its central charge and κ.

    Example:
        >>> fit = tc.scaling("ising(h=2)", overlaps=range(1, 5))
        >>> round(fit.energy, 5), round(tc.exact_energy("ising(h=2)"), 5)
        (-2.12709, -2.12709)
    """
    series = {"overlap": overlaps, "width": widths, "bond": bonds}
    given = [name for name, sizes in series.items() if sizes is not None]
    if len(given) != 1:
        raise InputError(
            "scaling needs one series: overlaps=range(2, 9), widths=range(4, 13) or "
            "bonds=[4, 6, 8, 12, 16]."
        )
    name = given[0]
    sizes = read_series(series[name])
    if name == "bond" and options.get("overlap") is None and options.get("width") is None:
        options["width"] = options.get("stride") or 1
    hamiltonian = as_hamiltonian(hamiltonian)
    require_infinite(hamiltonian.system, "scaling")

    # The largest size comes first, so that one that cannot fit wastes no time on the others.
    shapes = [options | {name: size} for size in reversed(sizes)]
    for shape in shapes:
        _require_room(shape, hamiltonian.system)
    measured = [_measure_shape(hamiltonian, shape) for shape in shapes]

    energies, entropies, lengths, converged = zip(*reversed(measured), strict=True)
    fit = (fit_bonds if name == "bond" else fit_series)(
        sizes, energies, entropies, lengths, all(converged)
    )
    if fit.phase == "unresolved":
        warn(UNRESOLVED_SERIES)
    return fit


def read_series(sizes: Any) -> list[int]:
    """The distinct sizes, rising."""
    if isinstance(sizes, range | Iterator):  # it may be too long to write out
        sizes = list(itertools.islice(sizes, MOST_SIZES + 1))
    given = as_list("The series", sizes)
    if len(given) > MOST_SIZES:
        raise InputError(
            f"The series has more than the limit of {MOST_SIZES} sizes. Overlaps 2 to 8 do well."
        )
    series = sorted({whole_number("Each size of a series", size) for size in given})
    if len(series) < FEWEST_SIZES:
        raise InputError(
            f"A series needs at least {FEWEST_SIZES} sizes, and this one has {len(series)}. "
            "Overlaps 2 to 8 do well."
        )
    return series


def _require_room(options: dict[str, Any], system: System) -> None:
    overlap, width, stride, bond = map(options.get, ("overlap", "width", "stride", "bond"))
    layout = Layout.read(overlap, width, stride, bond, Frame.of(system))
    require_least(layout, resolve_device(options.get("device")))


def _measure_shape(
    hamiltonian: Operator, options: dict[str, Any]
) -> tuple[float, float, float, bool]:
    """The energy, the entropy and the correlation length, and whether the search converged."""
    found = ground_state(hamiltonian, **options)
    state = found.state.requires_grad_(False)
    return found.energy, state.entropy().item(), state.correlation_length().item(), found.converged


def fit_series(
    sizes: Sequence[int],
    energies: Sequence[float],
    entropies: Sequence[float],
    lengths: Sequence[float],
    converged: bool,
) -> Scaling:
    """Tell the phase from the growth of the correlation length, and extrapolate accordingly."""
    n = np.array(sizes, dtype=float)
    energy = np.array(energies, dtype=float)
    entropy = np.array(entropies, dtype=float)
    length = np.array(lengths, dtype=float)
    ones = np.ones_like(n)

    with np.errstate(invalid="ignore"):
        parts = _smooth_parts(n, length)
    top = parts[0]
    phase = _phase(n[top], length[top], entropy[top])

    if phase == "gapped":
        limit = _geometric_limit(energy[top])
    else:
        limit = _extrapolate(parts, energy, [ones], n, power=2)
    energy_error = limit.error
    if phase == "unresolved":
        # The power law may not hold, so the bar reaches back to the best variational energy.
        energy_error = max(energy_error, abs(limit.value - float(energy[-1])))

    charge = kappa = None
    if phase == "critical":
        charge = _extrapolate(parts, 6 * entropy, [np.log(length), ones], length, power=1)
        kappa = _extrapolate(parts, np.log(length), [np.log(n), ones], n, power=1)

    return Scaling(
        phase=phase,
        energy=limit.value,
        energy_error=energy_error,
        central_charge=charge.value if charge else None,
        central_charge_error=charge.error if charge else None,
        kappa=kappa.value if kappa else None,
        kappa_error=kappa.error if kappa else None,
        converged=converged,
        sizes=list(sizes),
        energies=list(energies),
        entropies=list(entropies),
        correlation_lengths=list(lengths),
    )


def fit_bonds(
    sizes: Sequence[int],
    energies: Sequence[float],
    entropies: Sequence[float],
    lengths: Sequence[float],
    converged: bool,
) -> Scaling:
    """The same over the bond, where ξ grows in uneven jumps. So only straight lines are fitted."""
    energy, entropy, length = (np.array(v, dtype=float) for v in (energies, entropies, lengths))
    last_gain = float(abs(energy[-1] - energy[-2]) + 1e-13 * np.abs(energy).max())
    unresolved = Scaling(
        phase="unresolved",
        energy=float(energy[-1]),
        energy_error=last_gain,
        central_charge=None,
        central_charge_error=None,
        kappa=None,
        kappa_error=None,
        converged=converged,
        sizes=list(sizes),
        energies=list(energies),
        entropies=list(entropies),
        correlation_lengths=list(lengths),
    )
    if abs(entropy[-1] - entropy[-2]) < SETTLED_ENTROPY:
        return replace(unresolved, phase="gapped")
    if not (np.isfinite(length).all() and (length > 0).all() and np.ptp(length[-3:]) > 0):
        return unresolved

    charge = _line(np.log(length), 6 * entropy, coefficient=0)
    if charge.value < SMALLEST_CHARGE or charge.error > charge.value / 4:
        return unresolved
    kappa = _line(np.log(sizes), np.log(length), coefficient=0)
    limit = _line(length**-2, energy, coefficient=1)
    # The line need not hold exactly, so the bar also covers half of the extrapolation.
    error = limit.error + abs(limit.value - float(energy[-1])) / 2
    return replace(
        unresolved,
        phase="critical",
        energy=limit.value,
        energy_error=error,
        central_charge=charge.value,
        central_charge_error=charge.error,
        kappa=kappa.value,
        kappa_error=kappa.error,
    )


def _line(x: np.ndarray, y: np.ndarray, coefficient: int) -> _Estimate:
    """The slope (0) or the intercept (1), with its spread over windows at the top of the series."""
    windows = [slice(first, end) for end in (len(x), len(x) - 1) for first in range(end - 2)]
    fits = np.array([np.polyfit(x[window], y[window], 1)[coefficient] for window in windows])
    value = float(np.median(fits[len(x) // 2 - 1 : len(x) - 2]))
    return _Estimate(value, float(np.abs(fits - value).max()))


def _smooth_parts(sizes: np.ndarray, lengths: np.ndarray) -> list[slice]:
    """The whole series, or its two halves if even and odd sizes zigzag, as in antiferromagnets.

    The first part ends at the largest size.
    """
    growth = np.diff(lengths) / np.diff(sizes)
    bends = np.diff(growth)[-4:]
    alternate = (bends[1:] * bends[:-1] < 0).all()
    are_marked = (np.abs(bends) > 1e-3 * np.abs(growth[-1])).all()
    if alternate and are_marked:
        top_parity = (len(sizes) - 1) % 2
        return [slice(top_parity, None, 2), slice(1 - top_parity, None, 2)]
    return [slice(None)]


def _phase(sizes: np.ndarray, lengths: np.ndarray, entropies: np.ndarray) -> str:
    """At a critical point ξ grows linearly with n. With a gap it bends down, and S settles."""
    if abs(entropies[-1] - entropies[-2]) < 1e-5 or lengths[-1] == 0:
        return "gapped"
    if len(sizes) < 3 or not np.isfinite(lengths).all() or not lengths.all():
        return "unresolved"
    growth = (np.diff(lengths) / np.diff(sizes))[-2:]
    midpoints = (sizes[1:] + sizes[:-1])[-2:] / 2
    if (growth <= 0).any():
        return "unresolved"
    bend = np.log(growth[1] / growth[0]) / np.log(midpoints[1] / midpoints[0])
    if bend < GAPPED_BEND:
        return "gapped"
    return "critical" if abs(bend) <= CRITICAL_BEND else "unresolved"


def _geometric_limit(energies: np.ndarray) -> _Estimate:
    """The limit of a series that converges exponentially. Its error is the whole extrapolation."""
    steps = np.diff(energies)
    rounding = 1e-13 * np.abs(energies).max()
    last = steps[-1]
    previous = steps[-2] if len(steps) >= 2 else 0
    is_geometric = previous != 0 and 0 < last / previous < 1
    if abs(last) < 10 * rounding or not is_geometric:
        return _Estimate(float(energies[-1]), float(abs(last) + rounding))
    rest = last**2 / (previous - last)
    return _Estimate(float(energies[-1] + rest), float(abs(rest) + rounding))


def _extrapolate(
    parts: list[slice], y: np.ndarray, leading: list[np.ndarray], x: np.ndarray, power: int
) -> _Estimate:
    """The coefficient of the first leading term in y = Σ leading + Σ_p a_p x^−(power + p).

    It is the median over the fits of the two highest orders, and its error is the spread of the
    three highest.
    """
    fits = []
    for part in parts:
        fits += _fits(y[part], [term[part] for term in leading], x[part], power)
    highest = max(fit.order for fit in fits)
    best = [fit.coefficient for fit in fits if fit.order >= max(1, highest - 1)]
    value = float(np.median(best))
    error = max(abs(fit.coefficient - value) for fit in fits if fit.order >= highest - 2)
    return _Estimate(value, error)


def _fits(y: np.ndarray, leading: list[np.ndarray], x: np.ndarray, power: int) -> list[_Fit]:
    """Least squares at each order, over short windows at the top of the series."""
    fits = []
    for order in range(MOST_CORRECTIONS + 1):
        corrections = [x ** -(power + p) for p in range(order)]
        columns = np.stack([*leading, *corrections], axis=1)
        scale = np.abs(columns).max(axis=0)
        unknowns = columns.shape[1]
        for window, end in itertools.product((unknowns, unknowns + 1), (len(y), len(y) - 1)):
            if window > end:
                continue
            rows = slice(end - window, end)
            solution, *_ = np.linalg.lstsq(columns[rows] / scale, y[rows], rcond=None)
            fits.append(_Fit(order, float(solution[0] / scale[0])))
    return fits
