"""Finite-entanglement scaling: extrapolating a ladder of ground states to infinite overlap."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchcps.algorithms.ground import ground_state
from torchcps.errors import InputError, whole_number
from torchcps.kernels.memory import require_least
from torchcps.kernels.shape import Shape
from torchcps.linalg.devices import resolve_device
from torchcps.models.operator import Operator, as_hamiltonian
from torchcps.runs.verdicts import UNRESOLVED_LADDER
from torchcps.states.arguments import as_list

FEWEST_SIZES = 4
MOST_SIZES = 200
CRITICAL_BEND = 0.2  # the most that d ln(dξ/dn) / d ln n may differ from 0 in a critical chain
GAPPED_BEND = -0.25

Estimate = tuple[float, float]


@dataclass(frozen=True)
class Scaling:
    """`phase` is "critical", "gapped", or "unresolved" if the ladder is too short to tell.

    Only a critical chain has a `central_charge` (S = c/6 · ln ξ) and a `kappa` (ξ ∝ n^κ). Each error is the largest
    departure from the estimate among fits of several windows and orders.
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


def read_ladder(sizes: Any) -> list[int]:
    if isinstance(sizes, range | Iterator):  # it may be too long to write out
        sizes = list(itertools.islice(sizes, MOST_SIZES + 1))
    if len(given := as_list("The ladder", sizes)) > MOST_SIZES:
        raise InputError(
            f"The ladder has more than the limit of {MOST_SIZES} sizes. Overlaps 2 to 8 do well."
        )
    ladder = sorted({whole_number("Each size of a ladder", size) for size in given})
    if len(ladder) < FEWEST_SIZES:
        raise InputError(
            f"A ladder needs at least {FEWEST_SIZES} sizes, and this one has {len(ladder)}. Overlaps 2 to 8 do well."
        )
    return ladder


def _fits(
    y: np.ndarray, leading: list[np.ndarray], x: np.ndarray, power: int
) -> list[tuple[int, float]]:
    """(order, first coefficient) of y = Σ leading + Σ a_p x^−(power + p), over the top windows of the ladder."""
    fits = []
    for order in (0, 1, 2, 3):
        columns = np.stack([*leading, *(x ** -(power + p) for p in range(order))], 1)
        scale = np.abs(columns).max(0)
        for extra in (0, 1):
            for end in (len(y), len(y) - 1):
                if (begin := end - columns.shape[1] - extra) >= 0:
                    solution = np.linalg.lstsq(
                        columns[begin:end] / scale, y[begin:end], rcond=None
                    )[0]
                    fits.append((order, float(solution[0] / scale[0])))
    return fits


def _estimate(fits: list[tuple[int, float]]) -> Estimate:
    """The median of the two highest orders, and the spread of the three highest."""
    top = max(order for order, _ in fits)
    value = float(np.median([fit for order, fit in fits if order >= max(1, top - 1)]))
    return value, max(abs(fit - value) for order, fit in fits if order >= top - 2)


def _geometric_limit(energies: np.ndarray) -> Estimate:
    """The limit of a series that converges exponentially, with the whole extrapolation, at least, as its error."""
    steps, rounding = np.diff(energies), 1e-13 * np.abs(energies).max()
    if (
        len(steps) < 2
        or abs(steps[-1]) < 10 * rounding
        or not 0 < steps[-1] / (steps[-2] or np.inf) < 1
    ):
        return float(energies[-1]), float(abs(steps[-1]) + rounding)
    rest = steps[-1] ** 2 / (steps[-2] - steps[-1])
    return float(energies[-1] + rest), float(abs(rest) + rounding)


def _smooth_ladders(sizes: np.ndarray, lengths: np.ndarray) -> list[slice]:
    """The whole ladder, or its two halves if even and odd sizes zigzag, as in antiferromagnets. The first ends at the top."""
    growth = np.diff(lengths) / np.diff(sizes)
    bends = np.diff(growth)[-4:]
    if (bends[1:] * bends[:-1] < 0).all() and (np.abs(bends) > 1e-3 * np.abs(growth[-1])).all():
        return [slice((len(sizes) - 1) % 2, None, 2), slice(len(sizes) % 2, None, 2)]
    return [slice(None)]


def _phase(sizes: np.ndarray, lengths: np.ndarray, entropies: np.ndarray) -> str:
    """At a critical point ξ grows in a straight line with n. With a gap it bends down, and the entropy settles."""
    if abs(entropies[-1] - entropies[-2]) < 1e-5 or lengths[-1] == 0:
        return "gapped"
    if len(sizes) < 3 or not np.isfinite(lengths).all() or not lengths.all():
        return "unresolved"
    growth, middle = (np.diff(lengths) / np.diff(sizes))[-2:], (sizes[1:] + sizes[:-1])[-2:]
    if (growth <= 0).any():
        return "unresolved"
    bend = np.log(growth[1] / growth[0]) / np.log(middle[1] / middle[0])
    return (
        "gapped"
        if bend < GAPPED_BEND
        else "critical"
        if abs(bend) <= CRITICAL_BEND
        else "unresolved"
    )


def fit_ladder(
    sizes: Sequence[int],
    energies: Sequence[float],
    entropies: Sequence[float],
    lengths: Sequence[float],
    converged: bool,
) -> Scaling:
    n, energy, entropy, length = (
        np.array(values, dtype=float) for values in (sizes, energies, entropies, lengths)
    )
    with np.errstate(invalid="ignore"):
        ladders = _smooth_ladders(n, length)
    phase, one = _phase(n[ladders[0]], length[ladders[0]], entropy[ladders[0]]), np.ones_like(n)

    def over_ladders(
        y: np.ndarray, leading: list[np.ndarray], x: np.ndarray, power: int
    ) -> Estimate:
        return _estimate(
            [
                fit
                for part in ladders
                for fit in _fits(y[part], [c[part] for c in leading], x[part], power)
            ]
        )

    limit = (
        _geometric_limit(energy[ladders[0]])
        if phase == "gapped"
        else over_ladders(energy, [one], n, 2)
    )
    charge: tuple[float | None, float | None] = (None, None)
    kappa = charge
    if phase == "critical":
        charge = over_ladders(6 * entropy, [np.log(length), one], length, 1)
        kappa = over_ladders(np.log(length), [np.log(n), one], n, 1)
    elif (
        phase == "unresolved"
    ):  # the power law may not hold, so the bar reaches back to the best variational energy
        limit = limit[0], max(limit[1], abs(limit[0] - float(energy[-1])))
    return Scaling(
        phase,
        *limit,
        *charge,
        *kappa,
        converged,
        list(sizes),
        list(energies),
        list(entropies),
        list(lengths),
    )


def scaling(
    hamiltonian: Operator | str, overlaps: Any = None, *, widths: Any = None, **options: Any
) -> Scaling:
    """Find the ground states at a ladder of `overlaps`, or of `widths` at one stride, and extrapolate them.

    `options` go to `ground_state`.
    """
    if (overlaps is None) == (widths is None):
        raise InputError(
            "scaling needs one ladder: either overlaps=range(2, 9) or widths=range(4, 13)."
        )
    name, ladder = (
        ("width", read_ladder(widths)) if overlaps is None else ("overlap", read_ladder(overlaps))
    )
    hamiltonian, rungs = as_hamiltonian(hamiltonian), []
    for size in reversed(ladder):  # a ladder needs every rung
        rung = options | {name: size}
        shape = Shape.of(
            rung.get("overlap"), rung.get("width"), rung.get("stride"), hamiltonian.levels
        )
        require_least(shape, resolve_device(options.get("device")))
    for size in reversed(
        ladder
    ):  # a size that cannot fit is refused before the others take their time
        options[name] = size
        found = ground_state(hamiltonian, **options)
        state = found.state.requires_grad_(False)
        rungs.append(
            (
                found.energy,
                state.entropy().item(),
                state.correlation_length().item(),
                found.converged,
            )
        )
    energies, entropies, lengths, converged = zip(*reversed(rungs), strict=True)
    fit = fit_ladder(ladder, energies, entropies, lengths, all(converged))
    if fit.phase == "unresolved":
        warnings.warn(UNRESOLVED_LADDER, RuntimeWarning, stacklevel=2)
    return fit
