"""A survey of a time-dependent H, so that the integrator steps over none of its features.

An adaptive integrator sees H only at its stages. The survey samples the whole run first, and cuts
it into pieces on which every coupling is close to a polynomial. No step crosses a cut.
"""

import bisect
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchcps.engines.schedule import Schedule
from torchcps.models import terms as algebra
from torchcps.models.operator import Hamiltonian, size
from torchcps.models.pulse import pulses_read_by
from torchcps.models.terms import Terms

SAMPLES = 10_000  # at least, over a run
SAMPLES_OF_A_FUNCTION = 2_000  # where each sample builds a whole Hamiltonian
SAMPLES_OF_PULSES = 100  # which are polynomials between their knots
SAMPLES_PER_COUPLING_TIME = 1 / 50  # as a share of those, so that long runs get more
MAX_SAMPLES = 1_000_000  # each calls the user's drive
FIRST_LOOK = 50  # samples, which give the size of H
DEGREE = 6  # of the polynomial that a smooth drive follows between samples
NOISE = 3e-6  # in a drive that is computed in float32, relative to its size
SHORTEST_PIECE = 12  # in samples
BISECTIONS = 60  # they take a jump to the rounding of its time
OFFSET = (math.sqrt(5) - 1) / 2  # keeps samples off round times, where formulas often give 0/0
KEPT_SAMPLES = 20_000  # by which a checkpoint knows its drive, and stays small


@dataclass(frozen=True)
class Piece:
    """H is smooth up to `end`, and at most of the size `scale`.

    `last` is the latest time at which H still has this piece's form. It lies a rounding error
    before `end` if H jumps there.
    """

    end: float
    last: float
    scale: float


class Sampler:
    """H(t) as a vector of numbers in units of energy, and as one number that tells drives apart.

    A constant part counts with at most the `ceiling`, so that it cannot drown the drive.
    """

    ceiling = math.inf

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.cell = schedule, schedule.stride
        self.samples = SAMPLES_OF_A_FUNCTION
        self._columns: dict[algebra.String, int] = {}
        if isinstance(schedule.hamiltonian, Hamiltonian):
            self._parts = algebra.split(algebra.without_constant(schedule.hamiltonian.terms))
            timed = [
                coupling for couplings in self._parts for coupling in couplings if coupling.timed
            ]
            self.samples = SAMPLES_OF_PULSES if all(c.has_knots for c in timed) else SAMPLES

    def knots(self, times: np.ndarray) -> set[float]:
        """Those of the pulses that H reads at any of these times."""
        pulses = pulses_read_by(self.schedule.read_couplings, times.tolist())
        return {knot for pulse in pulses for knot in pulse.times}

    def __call__(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors as rows, and the fingerprint of each."""
        if not isinstance(self.schedule.hamiltonian, Hamiltonian):
            return self._from_terms([self.schedule.terms(time) for time in times.tolist()])
        values = {
            coupling: np.array([algebra.as_number(coupling.value(t)) for t in times.tolist()])
            for coupling in {coupling for couplings in self._parts for coupling in couplings}
        }
        vectors = np.zeros((len(times), max(1, len(self._parts))), dtype=complex)
        prints = np.zeros(len(times))
        for n, (couplings, part) in enumerate(self._parts.items()):
            weight = math.prod(values[coupling] for coupling in couplings)
            vectors[:, n] = weight * size(part)
            if not any(coupling.timed for coupling in couplings):
                vectors[:, n] /= max(1.0, np.abs(vectors[:, n]).max(initial=0.0) / self.ceiling)
            prints += np.real(weight * algebra.fingerprint(part))
        return vectors, prints

    def _from_terms(self, samples: list[Terms]) -> tuple[np.ndarray, np.ndarray]:
        columns = self._columns
        for _, string in itertools.chain(*samples):
            columns.setdefault(string, len(columns))
        vectors = np.zeros((len(samples), max(1, len(columns)), self.cell), dtype=complex)
        for vector, terms in zip(vectors, samples, strict=True):
            for (_, string), pattern in terms.items():
                vector[columns[string]] = np.resize(pattern, self.cell)
        prints = np.array([algebra.fingerprint(terms).real for terms in samples])
        return vectors.reshape(len(samples), -1), prints


class Survey:
    """The pieces of a drive from `start` to `end`.

    A feature shorter than `resolution` may be missed, and `coarsest` bounds that. `tol` is the
    phase that a polynomial may miss on one piece.
    """

    def __init__(
        self, sampler: Sampler, start: float, end: float, tol: float, coarsest: float
    ) -> None:
        self.sampler, self.tol = sampler, max(tol, 1e-10)
        duration = end - start
        first_look = _grid(start, end, FIRST_LOOK)
        typical = np.median(np.abs(sampler(first_look)[0]).max(1))
        count: float = sampler.samples * max(1, duration * typical * SAMPLES_PER_COUPLING_TIME)
        count = min(max(count, duration / coarsest), MAX_SAMPLES)
        self.resolution = duration / math.ceil(count)

        knots = sorted(knot for knot in sampler.knots(first_look) if start < knot <= end)
        self.pieces: list[Piece] = []
        sampled = []
        for first, stop in itertools.pairwise([start, *knots, end]):
            is_knot = stop != end or end in knots[-1:]
            last = math.nextafter(stop, first) if is_knot else stop
            intervals = math.ceil((stop - first) / self.resolution) if duration else 0
            times = _grid(first, last, max(intervals, SHORTEST_PIECE))
            vectors, prints = sampler(times)
            *inner, final = self._cut(times, vectors)
            self.pieces += [*inner, Piece(stop, last, final.scale)]
            sampled.append(np.stack([times, prints]))
        self._sampled = np.concatenate(sampled, axis=1)
        self._ends = [piece.end for piece in self.pieces]
        self.scale = max(piece.scale for piece in self.pieces) or 1 / (duration or 1)

    def piece_after(self, time: float) -> Piece:
        return self.pieces[bisect.bisect_right(self._ends, time)]

    def _cut(self, times: np.ndarray, vectors: np.ndarray) -> Iterator[Piece]:
        if _missed_phase(times, vectors) <= self.tol:
            yield Piece(float(times[-1]), float(times[-1]), float(np.abs(vectors).max()))
        elif len(times) > SHORTEST_PIECE + 2:
            middle = len(times) // 2
            yield from self._cut(times[: middle + 1], vectors[: middle + 1])
            yield from self._cut(times[middle:], vectors[middle:])
        else:  # nothing is known between these samples, so the integrator must land on each
            for n in range(len(times) - 1):
                scale = float(np.abs(vectors[n : n + 2]).max())
                before, after = times[n : n + 2].tolist()
                if jump := self._jump(before, after):
                    yield Piece(jump[1], jump[0], scale)
                yield Piece(after, after, scale)

    def _jump(self, before: float, after: float) -> tuple[float, float] | None:
        """The neighbouring times between which H jumps, if it does and is not just steep."""
        first_change = None
        for _ in range(BISECTIONS):
            middle = (before + after) / 2
            if middle in (before, after):
                break
            vectors = self.sampler(np.array([before, middle, after]))[0]
            left, right = np.abs(np.diff(vectors, axis=0)).max(1)
            first_change = first_change or max(left, right)
            if max(left, right) <= first_change / 8:
                return None
            before, after = (before, middle) if left > right else (middle, after)
        return before, after

    def past(self, now: float) -> np.ndarray:
        """Times up to `now` over their fingerprints, by which a checkpoint knows its drive."""
        past = self._sampled[:, self._sampled[0] <= now]
        return np.ascontiguousarray(past[:, :: 1 + past.shape[1] // KEPT_SAMPLES])

    def had_past(self, past: np.ndarray) -> bool:
        times, recorded = past
        found = self.sampler(times)[1]
        return bool(np.abs(found - recorded).max() <= 1e-9 * np.abs(recorded).max())


def _grid(first: float, last: float, intervals: int) -> np.ndarray:
    inner = first + (last - first) * (np.arange(intervals) + OFFSET) / intervals
    return np.concatenate([[first], np.minimum(inner, last), [last]])


def _missed_phase(times: np.ndarray, vectors: np.ndarray) -> float:
    """∫ |H − its best polynomial| dt."""
    length = times[-1] - times[0]
    if len(times) <= DEGREE + 1 or length == 0:
        return math.inf if length else 0.0
    powers = np.polynomial.chebyshev.chebvander(2 * (times - times[0]) / length - 1, DEGREE)
    basis = np.linalg.qr(powers).Q
    residual = vectors - basis @ (basis.T @ vectors)
    missed = np.abs(residual).max(1)
    return 0.0 if missed.max() < NOISE * np.abs(vectors).max() else float(missed.mean() * length)
