"""How a start begins, and how it ended."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from torchcps.algorithms.ground.branch import Branch
from torchcps.algorithms.ground.signs import Signs
from torchcps.cautions import is_superposition
from torchcps.engines.environment import environment_of, normalise
from torchcps.errors import ConvergenceError
from torchcps.formats.state import StateRecord
from torchcps.models.frame import Basis
from torchcps.models.layout import Layout
from torchcps.states.construction import kick, make_generator, noise, product_correlator
from torchcps.states.measure.spectrum import correlation_length

SMALLEST_AMPLITUDE = 0.08  # a level that is nearly empty would take many steps to fill


@dataclass(frozen=True)
class Start:
    """How one start ended."""

    energy: float
    converged: bool
    status: str
    gradient_norm: float
    steps: int
    basis: Basis

    @staticmethod
    def of(branch: Branch, status: str | None = None) -> "Start":
        last, steps = branch.last, sum(one.steps for one in branch.rounds)
        status = status or last.status
        basis = last.layout.frame.basis
        return Start(last.energy, status == "converged", status, last.gradient_norm, steps, basis)


@functools.lru_cache(maxsize=16)
def seed_of(seed: int, branch: int, rounds: int = 0) -> int:
    """The random numbers of a round depend on nothing that came before it."""
    return int(np.random.SeedSequence([seed, 1000 * branch + rounds]).generate_state(1)[0])


def with_real_phases(spinors: np.ndarray) -> np.ndarray:
    """For a state that may be taken for real, the largest entry of each site is made so."""
    largest = np.take_along_axis(spinors, np.abs(spinors).argmax(1)[:, None], 1)
    return spinors * np.abs(largest) / largest


def noisy_state(
    layout: Layout, spinors: np.ndarray, signs: Signs | None, seed: int, is_random: bool
) -> StateRecord:
    """A product state with noise, which is real and has the `signs` if they are known."""
    generator = make_generator(seed)
    if signs is None:
        spinors = with_real_phases(spinors) if layout.is_cell else spinors
        product = product_correlator(list(spinors), layout)
        return StateRecord(layout, kick(product, layout, generator, 1.0 if is_random else 0.3))

    moduli = np.maximum(np.abs(spinors), SMALLEST_AMPLITUDE / math.sqrt(layout.levels - 1))
    level = np.arange(layout.levels)
    signed = [moduli[x % len(moduli)] * signs[x % 2] ** level for x in range(layout.stride)]
    factors = noise(layout, generator, real=True).mul_(0.3 if is_random else 0.01).exp_()
    return StateRecord(layout, normalise(layout, product_correlator(signed, layout) * factors))


def holds_two_copies(state: StateRecord) -> bool:
    """Whether a bond is spent on two states that alternate or never meet.

    Either gives the transfer matrix a second eigenvalue of modulus 1.
    """
    try:
        length = correlation_length(environment_of(state.layout, state.correlator), rtol=1e-7)
    except ConvergenceError:  # a crowd of slow modes, as at a critical point
        return False
    return is_superposition(length.item(), state.layout.width, state.layout.bond)
