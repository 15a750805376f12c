"""Warnings that the library and the commands share. This file imports nothing slow."""

from collections.abc import Iterable, Mapping
from typing import Any

NOISY_RATE = 1e-3
UNRESOLVED_LADDER = "The ladder cannot tell a critical chain from a gapped one. Make it longer."


def is_unconverged(result: Mapping[str, Any]) -> bool:
    """Whether a run's search stopped early: that of a ground state, or that before a quench."""
    return False in (result.get("converged"), result.get("initial_converged"))


def unconverged_caution(status: str, gradient_norm: float) -> str:
    advice = "Raise max_steps: a run folder goes on with 'torchcps resume DIR --max-steps N'"
    if status != "max-steps":
        advice = "Raise tol, or try other starts"
    return f"The search did not converge ({status}, at the gradient norm {gradient_norm:.1e}). {advice}."


def superposition_caution(correlation_length: float, width: int) -> str | None:
    if correlation_length <= 50 * width:
        return None
    return "The state is a superposition of ordered patterns. A stride that is a multiple of their period picks one."


def doubtful_caution(time: float | None) -> str | None:
    if time is None:
        return None
    return (
        f"The quench is doubtful from t = {time:.3g} on: the state cannot follow the Hamiltonian. "
        "Choose the basis (--basis) along the strongest coupling, or a larger overlap or width."
    )


def rate_caution(times: Iterable[float], noise: Iterable[float]) -> str | None:
    noisy = [time for time, value in zip(times, noise, strict=True) if value > NOISY_RATE]
    if not noisy:
        return None
    return (
        f"The rate is unreliable first at t = {noisy[0]:g}, and last at t = {noisy[-1]:g}: there it rests on "
        "configurations so rare that TDVP does not follow them. Local observables are not affected."
    )
