"""From a sample at each nanosecond to a few polynomial pieces, which steps need not land within."""

import bisect

import numpy as np
from numpy.polynomial import chebyshev

from torchcps.models.pulse import Pulse

NANOSECOND = 1e-3  # in µs
DEGREE = 5  # the survey of a drive and the quadrature of a gradient are exact up to it
MISFIT = 1e-5  # of the largest value. It changes sign along a piece, and so adds up to far less


def _fit(samples: np.ndarray) -> tuple[np.ndarray, float]:
    """With its largest misfit. Half as many coefficients as samples cannot swing between them."""
    count = len(samples)
    powers = chebyshev.chebvander(
        (2 * np.arange(count) + 1) / count - 1, min(DEGREE, (count - 1) // 2)
    )
    coefficients = np.linalg.lstsq(powers, samples, rcond=None)[0]
    return coefficients, float(np.abs(powers @ coefficients - samples).max())


def _longest_piece(samples: np.ndarray, allowed: float) -> int:
    """The count of samples, by doubling and then bisecting. Too few of a smooth wave fit worse."""

    def fits(count: int) -> bool:
        return _fit(samples[:count])[1] <= allowed

    good = max(n for n in range(1, min(2 * DEGREE + 1, len(samples)) + 1) if fits(n))
    while good < len(samples) and fits(longer := min(2 * good, len(samples))):
        good = longer
    counts = range(good + 1, min(2 * good, len(samples)))
    return good + bisect.bisect_left(counts, True, key=lambda count: not fits(count))


class Waveform(Pulse):
    """Sample k is the value at k ns. A piece reaches half-way to the next one's first sample."""

    def __init__(self, edges: list[int], pieces: list[np.ndarray]) -> None:
        self.edges, self.pieces = edges, pieces
        knots = [NANOSECOND * (edge - 0.5) for edge in edges[1:-1]]
        super().__init__([0.0, *knots, NANOSECOND * edges[-1]], np.zeros(len(edges)))

    def _value(self, time: float) -> np.floating:
        time = min(max(time, 0.0), self.times[-1])
        n = min(bisect.bisect_right(self.times, time), len(self.pieces)) - 1
        first, stop = self.edges[n : n + 2]
        return chebyshev.chebval(
            (2 * (time / NANOSECOND - first) + 1) / (stop - first) - 1, self.pieces[n]
        )

    def __repr__(self) -> str:
        return f"Waveform({len(self.pieces)} pieces)"


def waveforms(samples: np.ndarray) -> list[Waveform]:
    """One for each column, all with the same knots."""
    edges, pieces, allowed = [0], [], MISFIT * np.abs(samples).max()
    while edges[-1] < len(samples):
        count = _longest_piece(samples[edges[-1] :], allowed)
        pieces.append(_fit(samples[edges[-1] :][:count])[0])
        edges.append(edges[-1] + count)
    return [Waveform(edges, [one[:, n] for one in pieces]) for n in range(samples.shape[1])]
