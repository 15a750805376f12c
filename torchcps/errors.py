"""The errors that torchcps raises on purpose, and the checks of plain arguments that raise them."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Collection
from typing import Any


class InputError(ValueError):
    """Something that the caller gave cannot be used. The commands exit with 2.

    Args:
        *args: the message, which names the cause and, where there is one, the remedy.

    Example:
        >>> try:
        ...     tc.Hamiltonian("ising()")
        ... except tc.InputError as error:
        ...     print(error)
        ising needs the argument 'h', as in ising(h=1).
    """


class ConvergenceError(RuntimeError):
    """A solver or an integrator could not reach the accuracy that a result needs.

    Args:
        *args: the message, which says what did not converge.

    Example:
        >>> try:
        ...     energy = tc.CPS.product("+z", overlap=1).energy("-ZZ").item()
        ... except tc.ConvergenceError:
        ...     energy = np.nan  # so that a loop over many states can go on
        >>> round(energy, 6)
        -1.0
    """


class StorageError(OSError):
    """A file could not be written. What was on the disk before is whole.

    Args:
        *args: the message, which names the file and the cause.

    Example:
        >>> import tempfile
        >>> with tempfile.NamedTemporaryFile() as not_a_folder:
        ...     try:
        ...         tc.CPS.product("+z", overlap=1).save(f"{not_a_folder.name}/state.npz")
        ...     except tc.StorageError:
        ...         print("not saved")
        not saved
    """


def warn(*messages: str) -> None:
    """A RuntimeWarning for each message, which points at the user's own line."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torchcps."):
        frame = frame.f_back
        level += 1
    for message in messages:
        warnings.warn(message, RuntimeWarning, stacklevel=level)


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that offers the nearest of `known`, or nothing if none is near."""
    by_lower = {word.lower(): word for word in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f" Did you mean '{by_lower[nearest[0]]}'?" if nearest else ""


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        hint = suggestion(str(value), choices)
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.{hint}")
    return value


def whole_number(name: str, value: Any, least: int = 1, most: int = 2**63 - 1) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} is {value}, and the limit is {most}.")
    return int(value)


def finite_number(name: str, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return number


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}.")
    return number
