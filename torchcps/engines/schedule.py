"""A Hamiltonian as an engine reads it: checked at each time, and without its constant."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from torchcps.engines.mpo import MPO, Compressor
from torchcps.engines.mpo.driven import DrivenMPO
from torchcps.models import terms as algebra
from torchcps.models.frame import Frame
from torchcps.models.operator import Hamiltonian, Operator, as_hamiltonian, size
from torchcps.models.opsum import OpSum, is_real, per_stride, require_fit
from torchcps.models.tails import reaches_far, shortened
from torchcps.models.terms import Terms

SMALLEST_SCALE = 1e-145  # below it, the squares of gradients underflow

Drive = Callable[[float], Operator | str]


class Schedule:
    """H(t) in one frame, summed over one stride.

    Unless it is a function that returns whole Hamiltonians, H(t) = Σ weight(t) × part, and an
    engine can prepare each of the `parts` once. Far couplings enter its MPO up to `tolerance`.
    """

    def __init__(self, hamiltonian: Hamiltonian | Drive, frame: Frame, stride: int) -> None:
        self.hamiltonian, self.frame, self.stride = hamiltonian, frame, stride
        self.is_timed = not isinstance(hamiltonian, Hamiltonian) or hamiltonian.time_dependent
        self.tolerance = 0.0
        self.kept: dict[str, Any] = {}  # what its compressed copies prepare too
        self._constant_terms: Terms = {}
        self._split: dict[tuple[algebra.Coupling, ...], Terms] = {}
        if isinstance(hamiltonian, Hamiltonian):
            if not self.is_timed:
                self._constant_terms = hamiltonian.terms_at()
            terms = hamiltonian.terms if self.is_timed else self._constant_terms
            require_fit(terms, frame, stride)
            self._split = algebra.split(algebra.without_constant(terms))

    def compressed(self, tolerance: float) -> "Schedule":
        """The same H, whose MPO has this tolerance. The two share what has been prepared."""
        other = copy.copy(self)
        other.tolerance = tolerance
        return other

    def whole_terms(self, time: float | None = None) -> Terms:
        """With the constant."""
        if not self.is_timed:
            return self._constant_terms
        if isinstance(self.hamiltonian, Hamiltonian):
            return self.hamiltonian.terms_at(time)
        assert time is not None
        terms = as_hamiltonian(self.hamiltonian(time), self.frame.system).terms_at(time)
        require_fit(terms, self.frame, self.stride)
        return terms

    def live_terms(self, time: float | None) -> Terms:
        """With the couplings not yet read."""
        if isinstance(self.hamiltonian, Hamiltonian):
            return self.hamiltonian.terms
        assert time is not None
        return as_hamiltonian(self.hamiltonian(time), self.frame.system).terms

    def read_couplings(self, time: float) -> None:
        """For those who watch what H reads."""
        for couplings in {couplings for couplings, _ in self.live_terms(time)}:
            algebra.weight(couplings, time)

    def terms(self, time: float | None = None) -> Terms:
        return algebra.without_constant(self.whole_terms(time))

    def constant(self, time: float | None = None) -> float:
        if not (self.is_timed and self.has_parts):
            return algebra.constant_of(self.whole_terms(time)).real
        constants = {key: one for key, one in self.live_terms(time).items() if not key[1]}
        if (constant := algebra.constant_of(algebra.freeze(constants, time))).imag:
            self.whole_terms(time)  # it raises if H has ceased to be Hermitian
        return constant.real

    def opsum(self, time: float | None = None) -> OpSum:
        if not self.is_timed and self.parts:
            return self.parts[0]
        return per_stride(self.terms(time), self.frame, self.stride)

    @property
    def has_parts(self) -> bool:
        return isinstance(self.hamiltonian, Hamiltonian)

    def _driven(self) -> dict[tuple[algebra.Couplings, complex], Terms]:
        """Hermitian parts, by the drives and the phase in their weight. Tensors are read now."""
        if "driven" not in self.kept:
            by_drives: dict[algebra.Couplings, list[Terms]] = {}
            for couplings, part in self._split.items():
                fixed = algebra.weight(tuple(one for one in couplings if not one.timed), None)
                drives = tuple(one for one in couplings if one.timed)
                by_drives.setdefault(drives, []).append(
                    algebra.scale(part, algebra.as_number(fixed))
                )
            self.kept["driven"] = {
                (drives, phase): share
                for drives, parts in by_drives.items()
                for phase, share in algebra.hermitian_shares(algebra.add(*parts))
            }
        return self.kept["driven"]

    @property
    def driven_parts(self) -> list[Terms]:
        return list(self._driven().values())

    def blended_weights(self, shares: Mapping[float | None, float]) -> np.ndarray:
        """Those of the `driven_parts` in Σ share × H(time)."""
        total = np.zeros(len(self._driven()))
        for time, share in shares.items():
            weights = np.array(
                [
                    algebra.as_number(algebra.weight(key, time)) * phase
                    for key, phase in self._driven()
                ]
            )
            if weights.imag.any():
                self.whole_terms(time)  # it raises if H has ceased to be Hermitian
            total += share * weights.real
        return total

    def blended_terms(self, shares: Mapping[float | None, float]) -> Terms:
        return algebra.add(*(algebra.scale(self.terms(time), one) for time, one in shares.items()))

    def mpo(self, time: float | None = None) -> MPO:
        return self.blended_mpo({time: 1.0})

    def blended_mpo(self, shares: Mapping[float | None, float], is_minimal: bool = False) -> MPO:
        """Of Σ share × H(time). The shares of a constant H add up to 1.

        One that `is_minimal` has no channel that the others could stand for.
        """
        if not self.is_timed:
            if "compressor" not in self.kept:
                self.kept["compressor"] = Compressor(self.terms(), self.frame)
            return self.kept["compressor"].mpo(self.tolerance)
        if is_minimal or not (self.has_parts and self._driven()):
            return Compressor(self.blended_terms(shares), self.frame).mpo(self.tolerance)
        if "mpo" not in self.kept:
            self.kept["mpo"] = DrivenMPO(self.driven_parts, self.frame)
        return self.kept["mpo"].mpo(self.blended_weights(shares), self.tolerance)

    @cached_property
    def scale(self) -> float:
        """The largest coupling of a constant H."""
        return size(self.terms())

    @cached_property
    def short_opsum(self) -> OpSum:
        """Of a constant H whose range is cut short, for the guesses that are made from it."""
        if self.frame.extent or not reaches_far(self.terms()):
            return self.opsum()
        return per_stride(shortened(self.terms()), self.frame, self.stride)

    @cached_property
    def is_real(self) -> bool:
        """Whether a constant H is real in this frame."""
        return is_real(self.short_opsum)

    @cached_property
    def parts(self) -> list[OpSum]:
        return [per_stride(part, self.frame, self.stride) for part in self._split.values()]

    @cached_property
    def _has_hermitian_parts(self) -> bool:
        assert isinstance(self.hamiltonian, Hamiltonian)
        terms = self.hamiltonian.terms
        has_drifting_constant = any(couplings and not string for couplings, string in terms)
        return not (has_drifting_constant or any(pattern.imag.any() for pattern in terms.values()))

    def weights(self, time: float | None) -> list[complex]:
        if not self.is_timed:
            return [1]
        weights = [algebra.as_number(algebra.weight(key, time)) for key in self._split]
        is_real = all(weight.imag == 0 and math.isfinite(weight.real) for weight in weights)
        if not (is_real and self._has_hermitian_parts):
            self.whole_terms(time)  # it raises if H has ceased to be Hermitian or finite
        return weights


class TabulatedSchedule(Schedule):
    """Given parts, whose weights are the `rows` of a table. A time is the index of a row."""

    def __init__(self, parts: list[OpSum], frame: Frame, stride: int) -> None:
        self.frame, self.stride, self.is_timed = frame, stride, True
        self.parts, self.rows = parts, np.zeros((0, len(parts)))

    def weights(self, time: float | None) -> list[complex]:
        return self.rows[int(time or 0)].tolist()
