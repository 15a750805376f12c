"""The best channels for terms of a finite range, from an SVD of the couplings across each cut.

A cut parts a term into a head and a tail. Strings are orthonormal, so the leading singular vectors
of the matrix of coefficients between heads and tails are the channels that lose the least.
"""

import hashlib
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from torchcps.models.terms import String, Terms

ROUNDING = 1e-14  # of the largest singular value of a block
DENSE_UP_TO = 128  # rows, beyond which a sketch finds the leading singular vectors
SKETCH = 40  # random vectors, well above the channels that are kept
MOST_CHANNELS = 24  # of a block that may lose some. The sharp end of a range would ask for hundreds


class Channels(NamedTuple):
    """Those of one cut. Each column of `vectors` combines heads, and begins at one of `heads`."""

    vectors: np.ndarray
    heads: np.ndarray
    dropped: float


def _ending_at_zero(string: String) -> String:
    return tuple((site - string[-1][0], letter) for site, letter in string)


class Block:
    """Heads and tails that no coefficient joins to any others."""

    def __init__(self, rows: np.ndarray, matrix: np.ndarray, is_lossy: bool) -> None:
        self.rows, self.is_lossy = rows, is_lossy
        if min(matrix.shape) <= DENSE_UP_TO or not is_lossy:
            self.vectors, self.values, _ = np.linalg.svd(matrix, full_matrices=False)
            return
        space = matrix @ np.random.default_rng(0).normal(size=(matrix.shape[1], SKETCH))
        for _ in range(2):
            space = matrix @ (matrix.T @ np.linalg.qr(space)[0])
        space = np.linalg.qr(space)[0]
        vectors, values, _ = np.linalg.svd(space.T @ matrix, full_matrices=False)
        self.vectors, self.values = space @ vectors, values

    def leading(self, tolerance: float) -> tuple[np.ndarray, float]:
        """The vectors above the tolerance, and the next singular value."""
        floor = ROUNDING * self.values[0]
        count = int((self.values > max(tolerance, floor)).sum())
        count = min(count, MOST_CHANNELS) if self.is_lossy else count
        dropped = float(self.values[count]) if count < len(self.values) else 0.0
        kept = self.vectors[:, :count]
        largest = kept[np.abs(kept).argmax(0), np.arange(count)]  # so that passing on is copying
        return kept * np.sign(largest), dropped if dropped > floor else 0.0


class Hankel:
    """Terms that begin at site 0 and repeat with `period`. A row is a head with its distance."""

    def __init__(self, terms: Terms, period: int, is_lossy: bool) -> None:
        self.period, self.is_lossy = period, is_lossy
        self.fields: dict[int, np.ndarray] = {}  # by letter, over the period
        gaps = []  # a head, a tail, their distance, and the coefficient by the head's last site
        for (_, string), pattern in terms.items():
            values = np.resize(pattern.real, period)
            if len(string) == 1:
                self.fields[string[0][1]] = values
            for k in range(1, len(string)):
                head, tail = _ending_at_zero(string[:k]), _ending_at_zero(string[k:])
                by_site = values[np.arange(period) - string[k - 1][0] % period]
                gaps.append((head, tail, string[k][0] - string[k - 1][0], by_site))
        self.reach = max((string[-1][0] for _, string in terms), default=0)
        self.heads, self.size = self._ranges([(head, gap) for head, _, gap, _ in gaps])
        self._tails, self._columns = self._ranges([(tail, gap) for _, tail, gap, _ in gaps])
        self._gaps = gaps
        self._entries = self._all_entries()
        alike: dict[bytes, list[Block]] = {}  # the cuts in the bulk of a finite system
        self._blocks = [self._blocks_at(cut, alike) for cut in range(period)]

    @staticmethod
    def _ranges(parts: list[tuple[String, int]]) -> tuple[dict[String, range], int]:
        """Each part gets an index for each distance from the cut."""
        longest: dict[String, int] = {}
        for part, gap in parts:
            longest[part] = max(longest.get(part, 0), gap)
        ranges, size = {}, 0
        for part, gap in longest.items():
            ranges[part] = range(size, size := size + gap)
        return ranges, size

    def _all_entries(self) -> tuple[np.ndarray, ...]:
        """The row, the column, the gap and the head's distance from the cut, of each entry."""
        lengths = np.array([gap for _, _, gap, _ in self._gaps], dtype=int)
        rows = np.array([self.heads[head].start for head, *_ in self._gaps], dtype=int)
        columns = np.array([self._tails[tail].start for _, tail, *_ in self._gaps], dtype=int)
        gap = np.repeat(np.arange(len(lengths)), lengths)
        passed = np.arange(len(gap)) - (np.cumsum(lengths) - lengths)[gap]
        self._values = np.array([by_site for *_, by_site in self._gaps]).reshape(-1, self.period)
        return rows[gap] + passed, (columns + lengths - 1)[gap] - passed, gap, passed + 1

    def _blocks_at(self, cut: int, known: dict[bytes, list[Block]]) -> list[Block]:
        """The cut lies to the left of the site with its number."""
        rows, columns, gap, distance = self._entries
        values = self._values[gap, (cut - distance) % self.period]
        used, key = values != 0, hashlib.blake2b(values).digest()
        if key in known:
            return known[key]
        rows, columns, values = rows[used], columns[used], values[used]
        nodes = self.size + self._columns
        graph = coo_array((values, (rows, self.size + columns)), shape=(nodes, nodes)).tocsr()
        labels = connected_components(graph, directed=False)[1] if nodes else rows
        known[key] = blocks = []
        for label in np.unique(labels[rows]):
            members = np.flatnonzero(labels == label)
            heads, tails = members[members < self.size], members[members >= self.size]
            blocks.append(Block(heads, graph[heads][:, tails].toarray(), self.is_lossy))
        return blocks

    def channels(self, cut: int, tolerance: float) -> Channels:
        columns, heads, dropped = [np.zeros((self.size, 0))], [], 0.0
        for block in self._blocks[cut]:
            vectors, next_value = block.leading(tolerance)
            columns.append(np.zeros((self.size, vectors.shape[1])))
            columns[-1][block.rows] = vectors
            heads += [block.rows[0]] * vectors.shape[1]
            dropped = max(dropped, next_value)
        return Channels(np.hstack(columns), np.array(heads, dtype=int), dropped)

    def coefficients(
        self, site: int, before: np.ndarray, after: np.ndarray
    ) -> dict[int, np.ndarray]:
        """For each letter, the matrix from the channels `before` a site to those `after` it."""
        shape = before.shape[1] + 2, after.shape[1] + 2
        by_letter = {0: np.zeros(shape)}

        def of(letter: int) -> np.ndarray:
            return by_letter.setdefault(letter, np.zeros(shape))

        of(0)[0, 0] = of(0)[-1, -1] = 1
        for letter, values in self.fields.items():
            of(letter)[0, -1] = values[site]
        for head, rows in self.heads.items():
            first, last = rows.start, rows.stop
            of(0)[1:-1, 1:-1] += before[first : last - 1].T @ after[first + 1 : last]
            if len(head) == 1:
                of(head[-1][1])[0, 1:-1] += after[first]
            else:
                earlier = self.heads[_ending_at_zero(head[:-1])][-head[-2][0] - 1]
                of(head[-1][1])[1:-1, 1:-1] += np.outer(before[earlier], after[first])
        for head, tail, gap, by_site in self._gaps:
            if len(tail) == 1 and (value := by_site[(site - gap) % self.period]):
                of(tail[0][1])[1:-1, -1] += value * before[self.heads[head][gap - 1]]
        return by_letter
