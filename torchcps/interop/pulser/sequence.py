"""The Hamiltonian of a sequence.

H = Σ Ω/2 (cos φ X − sin φ Y) − δ n + Σ C₆/r⁶ n n, with n = (1 + Z)/2. In the XY mode the pairs have
C₃ (1 − 3 cos²θ)/r³ (XX + YY)/2 + C₆/r⁶ (1 − n)(1 − n), where θ is taken from the magnetic field.
"""

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torchcps.errors import InputError
from torchcps.interop.pulser import require_pulser
from torchcps.interop.pulser.waveforms import NANOSECOND, waveforms
from torchcps.models import scalars
from torchcps.models import terms as algebra
from torchcps.models.operator import Hamiltonian, Operator
from torchcps.models.positions import Positions, distances
from torchcps.models.pulse import Pulse
from torchcps.models.system import System
from torchcps.models.terms import Terms

X, Y = np.array([[0, 1], [1, 0j]]), np.array([[0, -1j], [1j, 0]])
UP, DOWN = np.diag([1, 0j]), np.diag([0j, 1])
EIGENSTATES = {"ground-rydberg": ("r", "g"), "XY": ("d", "u")}  # up, and then down
ROUNDING = 1e-12


class SequenceHamiltonian(Hamiltonian):
    """It also knows the `duration` of its sequence, in µs, and the `eigenstates` of an atom."""

    duration: float
    eigenstates: tuple[str, str]

    def describe(self) -> str:
        return f"a Pulser sequence of {self.duration:g} µs"


def _on_pairs(first: np.ndarray, second: np.ndarray, couplings: np.ndarray) -> Iterator[Terms]:
    """`couplings` is a matrix over the places of the chain."""
    for offset in range(1, len(couplings)):
        pair = algebra.multiply(algebra.on_site(first), algebra.on_site(second, offset), 2)
        weights = algebra.constant(np.pad(couplings.diagonal(offset), (0, offset)))
        yield algebra.multiply(weights, pair, 2)


def _interactions(matrices: np.ndarray) -> Terms:
    if len(matrices) == 1:
        return algebra.add(*_on_pairs(UP, UP, matrices[0]))
    exchange = (*_on_pairs(X, X, matrices[0] / 2), *_on_pairs(Y, Y, matrices[0] / 2))
    return algebra.add(*exchange, *_on_pairs(DOWN, DOWN, matrices[1]))


def _interaction_matrices(sequence: Any, points: np.ndarray, is_xy: bool) -> np.ndarray:
    apart = distances(points)
    np.fill_diagonal(apart, np.inf)
    van_der_waals = sequence.device.interaction_coeff / apart**6
    if not is_xy:
        return van_der_waals[None]
    field = np.asarray(sequence.magnetic_field, dtype=float)
    along = points @ field[: points.shape[1]] / np.linalg.norm(field)
    cosines = (along[:, None] - along) / apart
    dipolar = sequence.device.interaction_coeff_xy * (1 - 3 * cosines**2) / apart**3
    return np.array([dipolar, van_der_waals])


def _fields(samples: Any, basis: str, atoms: list[Any]) -> np.ndarray:
    """The coefficients of X, Y and n, with the axes (letter, nanosecond, atom)."""
    channels, fields = samples.to_nested_dict(), np.zeros((3, samples.max_duration, len(atoms)))
    addressed = [(list(range(len(atoms))), channels["Global"].get(basis))]
    addressed += [([atoms.index(a)], one) for a, one in channels["Local"].get(basis, {}).items()]
    for sites, one in addressed:
        if one:
            drive = one["amp"] / 2 * np.exp(-1j * one["phase"])
            fields[..., sites] += np.array([drive.real, drive.imag, -one["det"]])[..., None]
    return fields


def _drives(fields: np.ndarray) -> Iterator[Terms]:
    """Few waveforms, each with a weight on every atom, hold the fields of all channels."""
    samples, parts = [], []
    for matrix, field in zip((X, Y, UP), fields, strict=True):
        left, values, right = np.linalg.svd(field, full_matrices=False)
        for n in np.flatnonzero(values > ROUNDING * np.linalg.norm(fields)):
            peak = right[n, np.abs(right[n]).argmax()]
            weights = algebra.constant((right[n] / peak).round(13))
            part, wave = (
                algebra.multiply(weights, algebra.on_site(matrix), 2),
                values[n] * peak * left[:, n],
            )
            if np.ptp(wave) <= ROUNDING * np.abs(wave).max():
                yield algebra.scale(part, wave[0])
            else:
                samples.append(wave)
                parts.append(part)
    for waveform, part in zip(waveforms(np.array(samples).T) if parts else (), parts, strict=True):
        yield algebra.multiply(scalars.scalar("A waveform", waveform, 2), part, 2)


def _sampled(sequence: Any, with_modulation: bool) -> tuple[Any, str]:
    """With the one basis that it uses."""
    import pulser

    if not isinstance(sequence, pulser.Sequence):
        raise InputError(f"This takes a pulser.Sequence, not {type(sequence).__name__}.")
    if sequence.is_parametrized() or sequence.is_register_mappable():
        raise InputError("The sequence still has variables or a mappable register. Build it first.")
    if not (duration := sequence.get_duration(include_fall_time=with_modulation)):
        raise InputError("The sequence is empty. Add a pulse to it.")
    samples = pulser.sampler.sample(sequence, with_modulation, duration)
    if with_modulation and samples._slm_mask.targets:
        raise InputError("Pulser defines no output modulation for a sequence with an SLM mask.")
    bases = samples.used_bases or {"XY" if samples._in_xy else "ground-rydberg"}
    if "digital" in bases:
        raise InputError(
            "The digital basis of Raman channels is not covered. Use Rydberg or microwave channels."
        )
    arrays = [
        getattr(one, name) for one in samples.samples_list for name in ("amp", "det", "phase")
    ]
    if torch.is_grad_enabled() and any(
        x.requires_grad for x in (*arrays, *sequence.register.qubits.values())
    ):
        raise InputError(
            "Gradients do not pass through a Pulser sequence. For them, write the Hamiltonian with "
            "tc.Pulse and tc.Positions. Else run it under torch.no_grad()."
        )
    return samples, bases.pop()


def sequence_hamiltonian(
    sequence: Any, with_modulation: bool, interactions: np.ndarray | None = None, cutoff: float = 0
) -> SequenceHamiltonian:
    """`interactions` replace those of the register. Those below the `cutoff` are dropped."""
    require_pulser()
    samples, basis = _sampled(sequence, with_modulation)
    atoms = list(sequence.register.qubit_ids)
    points = np.array([one.as_array(detach=True) for one in sequence.register.qubits.values()])
    system = System.read(lattice=Positions(points))
    assert system.extent is not None
    order = list(system.extent.order)

    own = _interaction_matrices(sequence, points.astype(float), basis == "XY")
    if interactions is not None and interactions.shape != own.shape:
        raise InputError(
            f"interaction_matrix needs the shape {own.shape}, not {interactions.shape}."
        )
    matrices = (own if interactions is None else interactions)[:, order][:, :, order]
    matrices = matrices * (np.abs(matrices) >= cutoff)
    parts = list(_drives(_fields(samples, basis, atoms)[..., order]))
    mask = samples._slm_mask
    if basis == "XY" and mask.end:  # in the other mode the mask is a detuning map
        is_free = np.array([atoms[site] not in mask.targets for site in order])
        hidden = matrices * ~np.outer(is_free, is_free)
        lifted = Pulse([0, NANOSECOND * (mask.end - 0.5)], [0, 1], "steps")
        parts.append(
            algebra.multiply(scalars.scalar("The mask", lifted, 2), _interactions(hidden), 2)
        )
        matrices = matrices - hidden
    terms = algebra.add(_interactions(matrices), *parts)
    hamiltonian = SequenceHamiltonian(Operator.from_terms(terms, system))
    hamiltonian.duration = samples.max_duration / 1000
    hamiltonian.eigenstates = EIGENSTATES[basis]
    return hamiltonian


def _cause(error: Any) -> str:
    """A schema with alternatives quotes the whole file. The nearest one names the entry."""
    while failures := getattr(error, "context", None):
        by_alternative = Counter(one.schema_path[0] for one in failures)
        error = min(failures, key=lambda one: (by_alternative[one.schema_path[0]], -len(one.path)))
    if error.__cause__ and not hasattr(error, "json_path"):
        return f"{error} {_cause(error.__cause__)}"
    first = (str(error).strip() or type(error).__name__).splitlines()[0][:200].rstrip(".")
    return f"{first}, at {error.json_path}" if hasattr(error, "json_path") else first


def read_json(text: str) -> Any:
    require_pulser()
    import pulser

    try:
        json.loads(text)
        return pulser.Sequence.from_abstract_repr(text)
    except Exception as error:  # its schema, its deserialiser and its devices each have their own
        raise InputError(
            f"Pulser cannot read this sequence: {_cause(error)}. "
            "Write it with Sequence.to_abstract_repr."
        ) from None


def from_pulser(sequence: Any, *, with_modulation: bool = False) -> SequenceHamiltonian:
    """The Hamiltonian of a Pulser sequence, without noise. The `pulser` extra installs Pulser.

    Times are in µs, and energies in rad/µs. Sites follow the order of the register. Up is |r⟩, or
    |d⟩ in the XY mode, so a sequence begins in "down" and (1 + Z)/2 is the occupation.

    Args:
        sequence: a built `pulser.Sequence`, or its JSON text.
        with_modulation: take the expected output of the channels, not their input.

    Returns:
        A `Hamiltonian` that also has the `duration` of the sequence.

    Example:
        >>> import pulser
        >>> sequence = pulser.Sequence(pulser.Register.square(1, prefix="q"), pulser.MockDevice)
        >>> sequence.declare_channel("laser", "rydberg_global")
        >>> sequence.add(pulser.Pulse.ConstantPulse(500, np.pi, 0, 0), "laser")
        >>> H = tc.from_pulser(sequence)
        >>> tc.evolve("down", H, [H.duration], ["(1+Z)/2"])["(1+Z)/2"].round(3)
        array([0.5])
    """
    built = read_json(sequence) if isinstance(sequence, str) else sequence
    return sequence_hamiltonian(built, bool(with_modulation))
