"""The expectation values of many words in an invariant state, in one walk from right to left.

Only the invariant part of a word counts. It is a sum over the ways to couple the tensor operators
in its factors to a scalar, and each beginning of such a way is a channel.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchcps.engines.ragged.contractions import edge, moved
from torchcps.engines.ragged.mpo import Entry, Layer, LayerGraph, shared
from torchcps.engines.ragged.state import SectorEnvironment
from torchcps.engines.ragged.tensors import any_block
from torchcps.linalg.arrays import as_tensor, is_complex
from torchcps.models.charges import Conserved
from torchcps.models.groups import Sector, clebsch_gordan, spins_of
from torchcps.models.opsum import Factor, Word

NEGLIGIBLE = 1e-13


class TensorOperator(NamedTuple):
    """Its reduced elements are (bra multiplet, ket multiplet, value), and the first value is 1."""

    sector: Sector
    elements: tuple[tuple[int, int, complex], ...]


Path = tuple[tuple[int, TensorOperator, Sector], ...]  # each site, with the sector coupled so far


@lru_cache(maxsize=1024)
def _components(factor: Factor, conserved: Conserved) -> list[tuple[TensorOperator, int, complex]]:
    """A matrix as a sum of coefficient × a member of a tensor operator."""
    site, group = conserved.site, conserved.group
    matrix = site.basis.conj().T @ factor.matrix() @ site.basis
    found: dict[tuple[Sector, int], list[tuple[int, int, complex]]] = {}
    for bra, ket in np.ndindex(len(site.sectors), len(site.sectors)):
        spins, block = (
            (site.sectors[n][-1] for n in (ket, bra)),
            matrix[site.slices[bra], site.slices[ket]],
        )
        before, after = spins
        charges = group.fused(site.sectors[bra], group.dual(site.sectors[ket]))[0][:-1]
        for rank in spins_of(before, after):
            values = (
                np.einsum("sqr,rs->q", clebsch_gordan(before, rank, after), block)
                * (rank + 1)
                / (after + 1)
            )
            for member in np.flatnonzero(np.abs(values) > NEGLIGIBLE).tolist():
                found.setdefault(((*charges, rank), member), []).append(
                    (bra, ket, complex(values[member]))
                )
    return [
        (
            TensorOperator(sector, tuple((a, b, value / some[0][2]) for a, b, value in some)),
            member,
            some[0][2],
        )
        for (sector, member), some in found.items()
    ]


def _invariant_part(word: Word, conserved: Conserved) -> dict[Path, complex]:
    group = conserved.group
    ways: dict[tuple[Path, int], complex] = {((), 0): 1.0}  # by the path and its member
    for site, factor in reversed(word):
        longer: dict[tuple[Path, int], complex] = {}
        for (path, member), value in ways.items():
            before = path[-1][2] if path else group.trivial
            for operator, own, coefficient in _components(factor, conserved):
                for after in group.fused(before, operator.sector):
                    numbers = clebsch_gordan(before[-1], operator.sector[-1], after[-1])[
                        member, own
                    ]
                    for reached in np.flatnonzero(numbers).tolist():
                        key = (*path, (site, operator, after)), reached
                        longer[key] = longer.get(key, 0) + value * coefficient * numbers[reached]
        ways = longer
    return {
        path: value for (path, _), value in ways.items() if not path or path[-1][2] == group.trivial
    }


class SectorWords:
    """The walk is planned once."""

    def __init__(self, words: Sequence[Word], conserved: Conserved) -> None:
        self.conserved, self.parts = conserved, [_invariant_part(word, conserved) for word in words]
        whole = {path: None for part in self.parts for path in part if path}
        self.beginnings: dict[int, dict[Path, None]] = {}  # by their last site
        self.needed_to: dict[Path, int] = {}
        for path in whole:
            for length, (site, _, _) in enumerate(path):
                self.beginnings.setdefault(site, {})[path[: length + 1]] = None
                self.needed_to[path[:length]] = min(self.needed_to.get(path[:length], site), site)
        self.steps = list(self._steps(whole))

    def _steps(self, whole: dict[Path, None]) -> Iterator[tuple[int, Layer, dict[Path, int]]]:
        """Each site with its layer, and the channels after it that are whole paths."""
        trivial, levels = self.conserved.group.trivial, range(len(self.conserved.site.sectors))
        before: list[Path] = [()]
        for site in range(
            max(self.beginnings, default=-1), min(self.beginnings, default=0) - 1, -1
        ):
            index = {path: n for n, path in enumerate(before)}
            passing = [(), *(path for path in before[1:] if self.needed_to.get(path, site) < site)]
            after = [*passing, *self.beginnings.get(site, ())]
            entries = {
                Entry(index[path], s, s, v, 0): 1 + 0j
                for v, path in enumerate(passing)
                for s in levels
            }
            for v, path in list(enumerate(after))[len(passing) :]:
                operator = path[-1][1]
                for bra, ket, value in operator.elements:
                    entries[Entry(index[path[:-1]], bra, ket, v, operator.sector[-1])] = value
            sectors = (
                tuple(path[-1][2] if path else trivial for path in some) for some in (before, after)
            )
            graph = shared(LayerGraph(next(sectors), next(sectors), tuple(entries), 0))
            ended = {path: v for v, path in enumerate(after) if v >= len(passing) and path in whole}
            yield site, Layer(graph, np.array(list(entries.values()))), ended
            before = after

    def values(self, state: SectorEnvironment) -> np.ndarray:
        found: dict[Path, complex] = {(): 1.0}
        like, count, environment = any_block(state.sites[0].blocks), len(state.sites), None
        if any(layer.values.imag.any() for _, layer, _ in self.steps) and not is_complex(like):
            like = like + 0j
        for site, layer, ended in self.steps:
            tensor, density = (
                state.sites[site % count].like(like),
                state.sector_densities[site % count],
            )
            environment = environment or edge(tensor.fusion.group, tensor.fusion.bond, layer, like)
            environment = moved(environment, layer, tensor)
            for path, channel in ended.items():
                traces = (
                    (block * density[m].T).sum()
                    for m, block in environment.channel(channel).items()
                )
                found[path] = complex(as_tensor(sum(traces)).item())
        return np.array(
            [sum(value * found[path] for path, value in part.items()) for part in self.parts],
            complex,
        )
