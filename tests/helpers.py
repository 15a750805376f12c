import numpy as np
import torch

import torchcps as tc
from torchcps.algorithms.loop import run
from torchcps.runs.settings.checks import make_settings
from torchcps.runs.stages import make_task


def array(tensor):
    return tensor.detach().cpu().resolve_conj().numpy()


def complex_noise(shape, seed):
    rng = np.random.default_rng(seed)
    return torch.tensor(rng.normal(size=shape) + 1j * rng.normal(size=shape))


def mild_state(width, stride, seed=0, spread=0.2, spin=0.5, **options):
    """A complex state out of canonical form, with correlations short enough for a ring to stand for
    the chain.
    """
    levels = round(2 * spin + 1)
    d = levels**stride
    return tc.CPS(
        1 + spread * complex_noise((d, levels**width // d // d, d), seed), spin=spin, **options
    )


def with_tensor(state, tensor):
    """The state with its parameter replaced by a tensor that may have a graph."""
    copy = state.canonical()
    del copy.correlator
    copy.correlator = tensor
    return copy


def distance(first, second):
    first, second = (
        array(x) if isinstance(x, torch.Tensor) else np.asarray(x) for x in (first, second)
    )
    return np.abs(first - second).max()


def assert_resumes_bit_exactly(command, given):
    settings = make_settings(command, given)
    whole, saved = make_task(settings), []
    while not whole.done:
        saved.append(whole.state_dict())
        whole.step()
    for checkpoint in saved[1 :: max(1, len(saved) // 3)]:
        resumed = make_task(settings)
        resumed.load_state_dict(checkpoint)
        run(resumed)
        assert torch.equal(resumed.stepper.latest().correlator, whole.stepper.latest().correlator)
        for name in whole.stepper.history.columns:
            np.testing.assert_equal(resumed.stepper.history[name], whole.stepper.history[name])
