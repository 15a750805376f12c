"""A case, and the numbers that it is judged by."""

from collections.abc import Callable
from typing import NamedTuple


class Comparison(NamedTuple):
    """Each of the four is a number, or an array over times, temperatures or sites."""

    value: object
    bar: object
    exact: object
    resolution: object


class Case(NamedTuple):
    family: str
    code: str
    compare: Callable  # from the variables that the code has set, to a `Comparison` by name
