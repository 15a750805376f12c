"""What the steps must resolve for a gradient, beyond what the state itself needs."""

import numpy as np
import torch
from torch import Tensor

from torchcps.algorithms.evolution.drive import Sampler
from torchcps.engines.schedule import Schedule
from torchcps.errors import InputError
from torchcps.linalg.arnoldi import generic_vector
from torchcps.linalg.captured import Captured, Reading
from torchcps.models.operator import size
from torchcps.models.pulse import pulses_read_by
from torchcps.models.terms import Terms, without_constant

LOOKS = 40  # times, to meet each pulse that a drive reads
RECHECKED = 8  # one look in so many is taken twice
NUDGE = 0.1  # of a parameter: enough to bring out what its present value hides
TINY = 1e-3  # a tensor below this counts as switched off
REPEATED = 0.1  # the share of equal parameters that chance does not explain


def _looks(start: float, end: float) -> list[float]:
    """Times that are not round, since a formula often gives 0/0 at round ones."""
    return (start + (end - start) * (np.arange(LOOKS) + 0.618) / LOOKS).tolist()


@torch.no_grad()
def captured_by(schedule: Schedule, start: float, end: float) -> Captured:
    captured = Captured()
    for n, time in enumerate(_looks(start, end) if schedule.is_timed else [start]):
        with captured.watching() as first:
            schedule.read_couplings(time)
        if n % RECHECKED == 0 and schedule.is_timed:
            with captured.watching() as second:
                schedule.read_couplings(time)
            if second.count < first.count:
                raise InputError(
                    "A drive reads fewer tensors when it is asked for the same time again. "
                    "Take its cache off: values that it remembers have no gradient."
                )
    return captured


def relative_frequency(terms: Terms) -> float:
    """The most energy that one flip can take, over the size of H."""
    terms = without_constant(terms)
    touching = sum(len(string) * np.abs(pattern).max() for (_, string), pattern in terms.items())
    return 2 * float(touching) / size(terms) if terms else 2.0


def may_hide_features(captured: Captured, sampler: Sampler, start: float, end: float) -> bool:
    """Parameters that vanish or agree can hide a wave or a jump from H, but not from its slope."""
    pulses = pulses_read_by(sampler.schedule.read_couplings, _looks(start, end))
    with_knots = {id(pulse.values) for pulse in pulses}
    entries = [
        t.detach().abs().flatten().cpu() for t in captured.tensors if id(t) not in with_knots
    ]
    if not entries:
        return False
    moduli = torch.cat([entry.double() for entry in entries])
    is_off = not moduli.all() or any(entry.max() < TINY for entry in entries if len(entry))
    return is_off or len(moduli.unique()) < (1 - REPEATED) * len(moduli)


class NudgedSampler(Sampler):
    """Beside H it samples H with slightly other parameters."""

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        self._other = Sampler(schedule)
        self._nudged: dict[int, tuple[Tensor, Tensor]] = {}

    def _nudge(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._nudged:
            skipped = len(self._nudged)
            noise = generic_vector(skipped + tensor.numel(), tensor.device).imag[skipped:]
            change = NUDGE * (0.5 + noise.abs()).view(tensor.shape)
            self._nudged[id(tensor)] = tensor, (tensor.detach() + change).to(tensor.dtype)
        return self._nudged[id(tensor)][1]

    def __call__(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vectors, prints = super().__call__(times)
        try:
            with torch.no_grad(), Reading(self._nudge):
                others = self._other(times)[0]
        except InputError:  # the parameters lie at the edge of what the drive allows
            return vectors, prints
        return np.concatenate([vectors, others], axis=1), prints
