"""Numbers with only the digits that count. This file imports nothing slow."""

import math

MOST_DIGITS = 15


def with_error(value: float | None, error: float | None) -> str:
    """Such as "-1.2732394 ± 4e-07". The error is rounded up, and the value ends at its digit."""
    if value is None or not math.isfinite(value):
        return "inf"
    if error is None or not math.isfinite(error):
        return f"{value:.3g} ± inf"
    if value == 0 == error:
        return "0"
    error = max(error, abs(value) * 10.0**-MOST_DIGITS, 1e-300)
    place = math.floor(math.log10(error))
    rounded_up = math.ceil(error / 10.0**place - 1e-9) * 10.0**place
    if abs(value) < error / 30:
        return f"0 ± {rounded_up:.1g}"
    if abs(value) < error:
        return f"{value:.2g} ± {rounded_up:.1g}"
    digits = max(1, math.floor(math.log10(abs(value))) - place + 1)
    return f"{value:#.{digits}g} ± {rounded_up:.1g}".replace(". ", " ").replace(".e", "e")
