"""Warnings that the library and the commands share. This file imports nothing slow."""

from collections.abc import Iterable, Mapping
from typing import Any

NOISY_RATE = 1e-3

MISSED = "The accuracy"  # how the warning begins that one was not reached
SUPERPOSITION = (
    "The state is a superposition of ordered patterns. "
    "A stride that is a multiple of their period picks one."
)
UNRESOLVED_SERIES = "These sizes cannot tell a critical chain from a gapped one. Add larger ones."


def is_unconverged(result: Mapping[str, Any]) -> bool:
    """Whether a run missed its accuracy, or a search stopped early, also one before a quench."""
    return False in (result.get("converged"), result.get("initial_converged"))


def is_on_the_plane(result: Mapping[str, Any]) -> bool:
    return result.get("lattice") == "plane"


def has_error_bars(result: Mapping[str, Any]) -> bool:
    """Whether a run aimed at an accuracy, or was on the plane. A parameter may bear these names."""
    is_judged = result.get("accuracy") is not None or is_on_the_plane(result)
    return is_judged and isinstance(result.get("errors"), dict)


def unconverged_caution(status: str, gradient_norm: float) -> str:
    advice = (
        "Raise max_steps (--max-steps)"
        if status == "max-steps"
        else "Raise tol, or try other starts"
    )
    return (
        f"The search did not converge ({status}, at the gradient norm {gradient_norm:.1e}). "
        f"{advice}."
    )


def is_superposition(correlation_length: float, width: int, bond: int) -> bool:
    """A single state of this size holds no correlations that are nearly so long."""
    return correlation_length > 50 * width * bond**2


def doubtful_caution(time: float | None, variable: str = "t") -> str | None:
    if time is None:
        return None
    kind = "quench" if variable == "t" else "run"
    return (
        f"The {kind} is doubtful from {variable} = {time:.3g} on: "
        "the state cannot follow the Hamiltonian. "
        "Give an accuracy (--accuracy), a larger bond (--bond) or width, or choose the basis "
        "(--basis) along the strongest coupling."
    )


def rate_caution(times: Iterable[float], noise: Iterable[float]) -> str | None:
    noisy = [time for time, value in zip(times, noise, strict=True) if value > NOISY_RATE]
    if not noisy:
        return None
    return (
        f"The rate is unreliable first at t = {noisy[0]:g}, and last at t = {noisy[-1]:g}: there "
        "it rests on configurations so rare that TDVP does not follow them. Local observables are "
        "not affected."
    )
