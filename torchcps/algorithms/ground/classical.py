"""The configuration of lowest classical energy, where there are too many to count them out."""

from collections import Counter
from typing import NamedTuple

import numpy as np

BEAM = 256  # configurations, so that up to eight spins across a cut are treated exactly
BEAM_OF_A_CHARGE = 16
EVEN = 1e-6  # of the largest coupling, which breaks ties


class ClassicalTerms(NamedTuple):
    """Term n is coefficients[n] × Π_f values[f, n, level of sites[f, n]]."""

    coefficients: np.ndarray
    sites: np.ndarray
    values: np.ndarray


class Quota(NamedTuple):
    """The `charges` of the levels must add up to the `total`."""

    charges: np.ndarray
    total: int


class _Beam:
    """The configurations grow site by site. Of those that the later sites cannot tell apart only
    the lowest go on, so no domain wall can stay pinned.
    """

    def __init__(self, terms: ClassicalTerms, penalties: np.ndarray) -> None:
        matters = (terms.coefficients != 0) & (np.abs(terms.values).max(2) > 1e-12).all(0)
        self.coefficients, self.sites = terms.coefficients[matters], terms.sites[:, matters]
        values = terms.values[:, matters]
        self.values = np.dstack([values, values.mean(2)])  # one level more, for "not known yet"
        self.penalties, self.last_use = penalties, np.arange(len(penalties))
        np.maximum.at(
            self.last_use, self.sites, np.broadcast_to(self.sites.max(0), self.sites.shape)
        )
        self.was_pruned = False

    def energies(self, beam: np.ndarray, terms: np.ndarray) -> np.ndarray:
        factors = np.arange(len(self.sites))[:, None]
        return (
            self.values[factors, terms, beam[:, self.sites[:, terms]]].prod(1)
            @ self.coefficients[terms]
        )

    def lowest(self, count: int, ahead: int) -> dict[bytes, float]:
        """Where there are too many, they are ranked as if all later sites had the level `ahead`."""
        length, levels = self.penalties.shape
        beam = np.full((1, length), ahead, dtype=np.uint8)
        energies = self.energies(beam, np.arange(len(self.coefficients)))
        for site in range(length):
            touching = np.flatnonzero((self.sites == site).any(0))
            energies = (energies - self.energies(beam, touching)).repeat(levels)
            beam = beam.repeat(levels, 0)
            beam[:, site] = np.arange(len(beam)) % levels
            energies += self.energies(beam, touching) + self.penalties[site, beam[:, site]]
            seen, kept = Counter[bytes](), list[int]()
            fronts = beam[:, np.flatnonzero(self.last_use[: site + 1] > site)]
            for n in np.argsort(energies, kind="stable").tolist():
                seen[front := fronts[n].tobytes()] += 1
                if seen[front] <= count:
                    kept.append(n)
            self.was_pruned |= len(kept) > BEAM * count
            beam, energies = beam[kept[: BEAM * count]], energies[kept[: BEAM * count]]
        return dict(zip(map(bytes, beam), energies.tolist(), strict=True))

    def lowest_with(self, quota: Quota, count: int) -> list[np.ndarray]:
        """Each charge so far has a beam of its own. Of equals, the most even one wins."""
        length, levels = self.penalties.shape
        beam, energies, held = (
            np.full((1, length), levels, dtype=np.uint8),
            np.zeros(1),
            np.zeros(1, dtype=int),
        )
        evenness = EVEN * (np.abs(self.coefficients).max(initial=0) or 1.0) / length**2
        for site in range(length):
            touching = np.flatnonzero((self.sites == site).any(0))
            energies = (energies - self.energies(beam, touching)).repeat(levels)
            beam = beam.repeat(levels, 0)
            beam[:, site] = np.arange(len(beam)) % levels
            held = held.repeat(levels) + quota.charges[beam[:, site]]
            energies += (
                self.energies(beam, touching)
                + evenness * (held - quota.total * (site + 1) / length) ** 2
            )
            lacking = quota.total - held
            kept = np.flatnonzero(
                (lacking >= 0) & (lacking <= quota.charges.max() * (length - 1 - site))
            )
            kept = kept[np.argsort(energies[kept], kind="stable")]
            fronts = beam[:, np.flatnonzero(self.last_use[: site + 1] > site)]
            kept = kept[_ranks(np.c_[held, fronts][kept]) < count]
            kept = kept[_ranks(held[kept, None]) < count * BEAM_OF_A_CHARGE]
            beam, energies, held = beam[kept], energies[kept], held[kept]
        return list(beam[:count])


def _ranks(rows: np.ndarray) -> np.ndarray:
    """How many equal rows come before each."""
    kinds = np.unique(rows, axis=0, return_inverse=True)[1].reshape(-1)
    order, ranks = np.argsort(kinds, kind="stable"), np.empty(len(rows), dtype=int)
    ranks[order] = np.arange(len(rows)) - np.searchsorted(kinds[order], kinds[order])
    return ranks


def lowest_with(
    terms: ClassicalTerms, shape: tuple[int, int], quota: Quota, count: int
) -> list[np.ndarray]:
    """So many configurations. The `shape` is that of (sites, levels)."""
    return _Beam(terms, np.zeros(shape)).lowest_with(quota, count)


def lowest_configurations(
    terms: ClassicalTerms, penalties: np.ndarray, count: int = 1
) -> list[tuple[np.ndarray, float]]:
    """So many, each with its energy. `penalties` are further energies, by site and level."""
    beam, (length, levels) = _Beam(terms, penalties), penalties.shape
    found = beam.lowest(count, ahead=levels)
    if beam.was_pruned:  # atoms under a blockade are better ranked with the later ones at rest
        uniform = np.arange(levels)[:, None].repeat(length, 1)
        energies = beam.energies(uniform, np.arange(len(beam.coefficients)))
        found |= beam.lowest(count, ahead=int(energies.argmin()))
    best = sorted(found, key=found.__getitem__)[:count]
    return [(np.frombuffer(one, np.uint8), found[one]) for one in best]
