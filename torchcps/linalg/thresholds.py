"""The sizes at which one way of computing gives way to another. None of them changes a result."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace


@dataclass
class Thresholds:
    dense_solve: int = 144  # unknowns up to which one LU factorisation beats two Krylov solves
    dense_fallback: int = 4096  # unknowns up to which LU rescues a Krylov solve that failed
    short_vector: int = 2048  # below this, the number of calls matters more than their speed
    large_tensor: int = 2**19  # entries from which fresh memory costs more than arithmetic
    strip_entries: int = 2**18  # a piece of a tensor that stays in the cache
    strip_rows: int = 256
    group_states: int = 16  # larger groups cost arithmetic, and smaller ones passes over memory
    swapped_halves: int = 2**14  # entries from which swapping two halves beats torch.flip
    stacked_variance: int = 2**22  # entries over all edges, up to which they are gathered at once
    block_variance: int = 32  # the D from which four D×D products beat all pairs of terms
    dense_entropy: int = 32  # the Dχ up to which the Schmidt matrix is formed
    threaded_pass: int = 2**23  # multiplications in k passes over C, from which threads pay
    released_space: int = 2**21  # doubles in C, from which work space is not kept between calls
    dense_sum: int = 400  # unknowns up to which the many solves of one momentum share an inverse
    compiled_overlap_entries: int = 2**24
    compiled_bond: int = 192  # the largest χ at which the compiled products were seen to beat BLAS
    threaded_bond: int = 96  # the χ of a cell from which BLAS gains from threads
    threaded_blocks: int = 2**23  # multiplications over all sectors, from which threads pay
    numpy_on_cpu: bool = True  # cells leave torch where they can


THRESHOLDS = Thresholds()

# With these, a small state takes the paths that are meant for large ones.
AS_IF_LARGE = Thresholds(0, 0, 0, 0, 64, 48, 8, 0, 0, 0, 0, 0, 0, 0, threaded_blocks=0)


@contextlib.contextmanager
def using(thresholds: Thresholds) -> Iterator[None]:
    """Other thresholds for a while, so that a test can compare two paths."""
    before = replace(THRESHOLDS)
    vars(THRESHOLDS).update(vars(thresholds))
    try:
        yield
    finally:
        vars(THRESHOLDS).update(vars(before))
