"""The configuration of lowest classical energy, where there are too many to count them out."""

from collections import Counter
from typing import NamedTuple

import numpy as np

BEAM = 256  # configurations, so that up to eight spins across a cut are treated exactly


class ClassicalTerms(NamedTuple):
    """Term n is coefficients[n] × Π_f values[f, n, level of sites[f, n]]."""

    coefficients: np.ndarray
    sites: np.ndarray
    values: np.ndarray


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
