"""The measurements that a quench repeats at each report, on complex states of one layout."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from torch import Tensor

from torchcps.engines.compiled import measure
from torchcps.engines.compiled.job import CPU, Job
from torchcps.engines.compiled.program import Program
from torchcps.engines.environment import Environment, environment_type
from torchcps.engines.environment.solver import ACCURACY
from torchcps.linalg.arnoldi import generic_vector
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum

# The weights of a program with one part, which give the real and the imaginary part of its value.
_REAL, _IMAGINARY = np.array([1, 0, 1 + 0j]), np.array([1, 0, -1j])

# Near a kink of the rate power iteration is slow. It gives up where Arnoldi would have been faster.
POWER_STEPS = 60
POWER_ENTRIES = 2**21
RIGHT, LEFT = 0, 1  # slots, each followed by two of work space


class Meter:
    def __init__(self, layout: Layout) -> None:
        self.layout, self._job = layout, Job(layout, is_complex=True)
        self._job.link_solver()
        self._job.link("sweep_from_right", *(["mixed_step"] if layout.is_plain else []))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.layout,)

    def solved(self, correlator: Tensor, guess: Tensor | None) -> Environment:
        """`Environment.solved`, at full accuracy."""
        job, kind = self._job, environment_type(self.layout)
        correlator = job.readable(correlator)
        with job.space(job.for_solves):
            job.begin(guess, None, ACCURACY)
            job.run(job.kind.find_density, correlator.data_ptr(), 0)
        if job.get("failed"):
            return kind.solved(self.layout, correlator, guess)
        return kind(self.layout, correlator, job.solution()[0])

    def prepare(self, opsum: OpSum, is_complex: bool) -> Callable[[Environment], complex]:
        """A function from a refined environment to the expectation value of a sum of words."""
        job, program = self._job, Program([opsum], self.layout)
        space = job.for_state | {"right_channels": program.channels * job.channel_length}

        def part(correlator: Tensor, density: Tensor, weights: np.ndarray) -> float:
            job.hold(weights=weights)
            return job.run(measure.expectation, correlator.data_ptr(), density.data_ptr())

        def expectation(environment: Environment) -> complex:
            state = job.readable(environment.correlator), environment.density.contiguous()
            job.load(program)
            with job.space(space):
                return complex(part(*state, _REAL), part(*state, _IMAGINARY) if is_complex else 0)

        return expectation

    @cached_property
    def _generic(self) -> np.ndarray:
        start = generic_vector(self.layout.nodes, CPU).numpy()
        return np.stack([start.real, start.imag])

    @cached_property
    def _most_powers(self) -> int:
        work = self.layout.node_steps * max(self.layout.entries, 64)
        return max(POWER_STEPS, POWER_ENTRIES // work)

    def rate_and_sensitivity(self, bra: Tensor, ket: Environment) -> tuple[float, float] | None:
        """As `measure.spectrum` defines them. None where that has to find them itself."""
        job, layout = self._job, self.layout
        if not layout.is_plain or layout.blocks == 1:
            return None
        bra, correlator = job.readable(bra), job.readable(ket.correlator)
        steps, most = layout.node_steps, self._most_powers
        space = {"correlator": job.for_state["correlator"], "left_channels": 4 * job.channel_length}
        with job.space(space):
            job.run(measure.take_overlap, bra.data_ptr(), correlator.data_ptr())
            slots = job.arrays["left_channels"][: 4 * job.channel_length].reshape(4, 2, -1)
            moduli = []
            for slot, rtol in ((RIGHT, 1e-12), (LEFT, 1e-5)):
                slots[slot, :, : layout.nodes] = self._generic
                moduli.append(job.run(measure.leading_modulus, slot, slot == LEFT, rtol, most))
                if not moduli[-1] > 0:
                    return None
            weights = ket.weights.contiguous()
            ratio = job.run(measure.sensitivity, bra.data_ptr(), weights.data_ptr(), LEFT, RIGHT)
        modulus = moduli[0] ** (1 / steps)
        return max(0.0, -2 * math.log(modulus) / layout.stride), ratio / modulus
