"""The records that Python fills and compiled routines read. Arrays are in them by address."""

import numpy as np


def _record(integers: str, floats: str = "") -> np.dtype:
    fields = [(name, np.int64) for name in integers.split()]
    return np.dtype(fields + [(name, np.float64) for name in floats.split()], align=True)


JOB = _record(
    # This thread, the number of threads, and what they share
    "rank team barrier partial_sums give_way "
    # The stride, d, D, dD, k, χ, and the entries that pass through the cache together
    "stride block nodes entries blocks bond tile "
    # 1 for real numbers and 2 for complex ones, and then lengths in doubles
    "parts tensor_length vector_length channel_length plane "
    # The routines that differ between the two kinds of state
    "evaluate take_state find_density sweep_from_right sweep_from_left transfer solve "
    "right_tile left_tile carry_tile mixed_tile "
    "mixed_step weighted_dot carry pair product orthonormalise "
    # The Hamiltonian, and whether time is imaginary
    "is_cooling edges weights right_steps right_count left_steps left_count pair_steps pair_count "
    # The state, and the environment that is being solved for
    "correlator adjoint transitions gradient density h_right identity left_anchor right_anchor "
    # Work space. Each thread has its own scratch.
    "right_channels left_channels pair_channels krylov slopes scratch chunk "
    # The adjoint: its routines, and then its work space
    "open_costate dual_from_right dual_from_left close_costate before_normalising "
    "dual_right_tile dual_left_tile plain_transfer rescaled_transfer pull_back "
    "dual dual_adjoint pulled right_duals left_duals vectors inputs environments unit_weights "
    # The terms of the solver's preconditioner, its limit, and what it reports
    "terms max_iterations iterations failed",
    "accuracy regularisation damping",
)

# K = weights[weight] × factor × C[shifted]. `tiles` maps each tile to the one that it reads, and
# `order` permutes it. The factor is table[(entry // run) % length], with an `imaginary` table too
# unless it is real. For spin 1/2, an entry reads the one that differs in the bits of `flips`.
EDGE = _record("tiles order table imaginary run length weight flips")

# One pass over C, with `bra` and `ket` edges, between two slots for channel vectors. The first
# step into a slot overwrites it. Steps up to `wave_end` do not depend on each other.
STEP = _record("bra ket source target is_first wave_end")
