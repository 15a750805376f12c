"""Warnings that the library and the commands share. This file imports nothing slow."""

from collections.abc import Iterable

NOISY_RATE = 1e-3


def rate_caution(times: Iterable[float], noise: Iterable[float]) -> str | None:
    noisy = [time for time, value in zip(times, noise, strict=True) if value > NOISY_RATE]
    if not noisy:
        return None
    return (
        f"The rate is unreliable first at t = {noisy[0]:g}, and last at t = {noisy[-1]:g}: the state there is too far from "
        "the initial one for the integrator's tolerance. Lower tol, or use a narrower state."
    )
