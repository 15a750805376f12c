"""The expectation values of many words at once, on a cell."""

from collections.abc import Sequence

import numpy as np

from torchcps.engines.cells.contractions import carry_left, rows
from torchcps.engines.environment.cell import CellEnvironment
from torchcps.linalg.arrays import Array, is_complex, library, like
from torchcps.models.opsum import Factor, Word

Beginnings = dict[Factor, list[int]]  # the rows of the stack that each factor meets


class WordTable:
    """One walk carries a stack of all beginnings that are still needed, below ρ itself.

    So all pairs of n sites take n batched products. The walk is planned once.
    """

    def __init__(self, words: Sequence[Word]) -> None:
        ending: dict[int, dict[Factor, list[int]]] = {}
        longer: dict[int, dict[Factor, dict[Word, None]]] = {}
        last_use: dict[Word, int] = {}
        for n, word in enumerate(words):
            for length, (site, factor) in enumerate(word):
                last_use[word[:length]] = max(last_use.get(word[:length], site), site)
                if length + 1 == len(word):
                    ending.setdefault(site, {}).setdefault(factor, []).append(n)
                else:
                    longer.setdefault(site, {}).setdefault(factor, {})[word[:length]] = None

        self.steps: dict[int, tuple[Beginnings, list[int], Beginnings]] = {}
        stack: list[Word] = [()]
        found = [n for n, word in enumerate(words) if not word]
        self.identities = len(found)
        for site in range(min([*ending, *longer], default=0), max(ending, default=-1) + 1):
            row = {word: n for n, word in enumerate(stack)}
            ends, goes_on = ending.get(site, {}), longer.get(site, {})
            closed = {factor: [row[words[n][:-1]] for n in some] for factor, some in ends.items()}
            kept = [word for word in stack[1:] if last_use[word] > site]
            opened = {factor: [row[word] for word in some] for factor, some in goes_on.items()}
            self.steps[site] = closed, [row[word] for word in kept], opened
            stack = [
                (),
                *kept,
                *((*word, (site, f)) for f, some in goes_on.items() for word in some),
            ]
            found += [n for some in ends.values() for n in some]
        self.order = np.argsort(found).tolist()
        factors = {factor for word in words for _, factor in word}
        self.is_real = not any(factor.values.imag.any() for factor in factors)
        self.matrices = {f: f.matrix().real if self.is_real else f.matrix() for f in factors}

    def values(self, state: CellEnvironment) -> Array:
        def typed(array: Array) -> Array:
            return array if self.is_real or is_complex(array) else array + 0j

        stride, xp = state.layout.stride, library(state.tensors[0])
        one = typed(state.densities[0]).trace()[None]
        values, waiting = [one] * self.identities, list[Array]()
        for site, (closed, kept, opened) in self.steps.items():
            tensor = typed(state.tensors[site % stride])
            stack = xp.concatenate([typed(state.densities[site % stride])[None], *waiting])
            kets = {f: like(self.matrices[f], tensor) @ tensor for f in (*closed, *opened)}
            for factor, some in closed.items():
                closing = rows(tensor).conj() @ rows(kets[factor]).T
                values.append(rows(stack[some]) @ closing.reshape(-1))
            waiting = [carry_left(stack[kept], tensor, tensor)] if kept else []
            waiting += [carry_left(stack[some], tensor, kets[f]) for f, some in opened.items()]
        return xp.concatenate([one[:0], *values])[self.order]
