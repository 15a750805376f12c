"""Reading a list of things to observe, and measuring them."""

import math
import re
from collections.abc import Mapping, Sequence

from torch import Tensor

from torchcps.errors import InputError, suggestion
from torchcps.models import terms as algebra
from torchcps.models.operator import Operator, as_operator
from torchcps.states import entanglement, expectation, spectrum
from torchcps.states.expectation import Gauged

Observe = str | Sequence[str] | Mapping[str, Operator | str]

MAX_OBSERVABLES = 1000
QUANTITIES = (
    "rate",
    "energy",
    "entropy",
    "correlation_length",
    "projection_error",
    "projection_error_integral",
)


class Observables:
    """`quantities` are the named ones that were asked for. `operators` maps each other name to (terms, site or None)."""

    def __init__(
        self, observe: Observe, levels: int, reserved: Sequence[str] = (), evolving: bool = True
    ) -> None:
        items = [observe] if isinstance(observe, str) else observe
        if not isinstance(items, Mapping) and not (
            isinstance(items, Sequence) and all(isinstance(i, str) for i in items)
        ):
            raise InputError(
                "observe takes a list of texts, or a dictionary from names to operators."
            )
        if len(items) > MAX_OBSERVABLES:
            raise InputError(
                f"observe has {len(items)} entries, and the limit is {MAX_OBSERVABLES}."
            )
        self.quantities: list[str] = []
        self.operators: dict[str, tuple[algebra.Terms, int | None]] = {}
        for name, operator in (
            items if isinstance(items, Mapping) else {text: text for text in items}
        ).items():
            if name in QUANTITIES and operator == name:
                if not evolving and name not in ("entropy", "correlation_length"):
                    raise InputError(
                        f"'{name}' can be observed along a quench only. The energy is always reported."
                    )
                self.quantities.append(name)
            elif name in (*QUANTITIES, *reserved) or not isinstance(name, str):
                raise InputError(f"{name!r} cannot be the name of an observable.")
            else:
                self.operators[name] = _read(operator, levels)
                if not evolving:
                    algebra.freeze(self.operators[name][0])  # refuses one that depends on time

    def identity(self, time: float | None) -> dict[str, float]:
        """A number for each operator, by which a checkpoint knows it."""
        prints = {
            name: algebra.fingerprint(algebra.freeze(terms, time))
            for name, (terms, _) in self.operators.items()
        }
        return {
            f"observable '{name}'": value.real + math.pi * value.imag
            for name, value in prints.items()
        }

    def is_complex(self, name: str) -> bool:
        terms, site = self.operators[name]
        return any(
            pattern.imag.any()
            for pattern in (terms if site is not None else algebra.anchor(terms)).values()
        )

    @property
    def columns(self) -> list[str]:
        """The operators' names in a table of real numbers, where a complex one has a second column."""
        return [
            part
            for name in self.operators
            for part in ([name, f"Im {name}"] if self.is_complex(name) else [name])
        ]

    def measure(self, gauged: Gauged, time: float | None = None) -> dict[str, float]:
        values: dict[str, Tensor] = {}
        for name, (terms, site) in self.operators.items():
            terms = algebra.freeze(terms, time)
            values[name] = (
                expectation.average(gauged, terms)
                if site is None
                else expectation.at_site(gauged, terms, site)
            )
        if "entropy" in self.quantities:
            values["entropy"] = entanglement.entropy(gauged.form)
        if "correlation_length" in self.quantities:
            values["correlation_length"] = spectrum.correlation_length(
                gauged.form, gauged.shape.stride
            )
        numbers = {name: complex(value.item()) for name, value in values.items()}
        imaginary = {
            f"Im {name}": numbers[name].imag for name in self.operators if self.is_complex(name)
        }
        return {name: number.real for name, number in numbers.items()} | imaginary


def _read(operator: Operator | str, levels: int) -> tuple[algebra.Terms, int | None]:
    """ "Z@0" is Z on site 0, where "Z" is its average over the sites."""
    site = None
    if isinstance(operator, str):
        if match := re.fullmatch(r"(.*)@\s*(-?[0-9]{1,6})\s*", operator):
            operator, site = match[1], int(match[2])
        if re.fullmatch("[A-Za-z_ -]{4,}", operator) and (hint := suggestion(operator, QUANTITIES)):
            raise InputError(f"Unknown observable '{operator}'.{hint}")
    return as_operator(operator, levels).terms, site
