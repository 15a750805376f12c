"""The configuration of lowest classical energy, where there are too many to count them out."""

from typing import NamedTuple

import numpy as np

BEAM = 256  # configurations, so that up to eight spins across a cut are treated exactly


class ClassicalTerms(NamedTuple):
    """Term n is coefficients[n] × Π_f values[f, n, level of sites[f, n]]."""

    coefficients: np.ndarray
    sites: np.ndarray
    values: np.ndarray


def lowest_configuration(terms: ClassicalTerms, penalties: np.ndarray) -> tuple[np.ndarray, float]:
    """With its energy. `penalties` are further energies, by site and level.

    The configurations grow site by site. Of those that the later sites cannot tell apart only the
    lowest goes on, so no domain wall can stay pinned.
    """
    length, levels = penalties.shape
    matters = (terms.coefficients != 0) & (np.abs(terms.values).max(2) > 1e-12).all(0)
    coefficients, sites, values = (
        terms.coefficients[matters],
        terms.sites[:, matters],
        terms.values[:, matters],
    )
    ends, last_use = sites.max(0), np.arange(length)
    np.maximum.at(last_use, sites, np.broadcast_to(ends, sites.shape))
    beam, energies = np.zeros((1, length), dtype=np.uint8), np.zeros(1)
    for site in range(length):
        beam, ending = beam.repeat(levels, 0), np.flatnonzero(ends == site)
        beam[:, site] = np.arange(len(beam)) % levels
        factors = values[np.arange(len(sites))[:, None], ending, beam[:, sites[:, ending]]]
        energies = energies.repeat(levels) + factors.prod(1) @ coefficients[ending]
        energies += penalties[site, beam[:, site]]
        lowest: dict[bytes, int] = {}
        fronts = beam[:, np.flatnonzero(last_use[: site + 1] > site)]
        for n in np.argsort(energies, kind="stable").tolist():
            lowest.setdefault(fronts[n].tobytes(), n)
        kept = list(lowest.values())[:BEAM]
        beam, energies = beam[kept], energies[kept]
    return beam[0], float(energies[0])
