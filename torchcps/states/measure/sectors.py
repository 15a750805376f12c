"""The Schmidt values of a cut, sorted by the charges to its left."""

from torch import Tensor

from torchcps.engines.environment import Environment
from torchcps.engines.ragged.state import SectorEnvironment
from torchcps.errors import InputError
from torchcps.models.charges import Conserved
from torchcps.models.conservation import named_choices
from torchcps.models.groups import Sector, multiplet
from torchcps.states.symmetric import NEARLY, with_sectors_of

Charges = float | tuple[float, ...]


def symmetric_state(state: Environment, symmetry: str) -> SectorEnvironment:
    choices: list[Conserved] = named_choices(symmetry, state.layout.system)
    if state.layout.frame.is_purified:
        choices = [one.purified() for one in choices]
    if (found := with_sectors_of(state, choices, NEARLY)) is None:
        raise InputError(
            f"The state does not have the symmetry {choices[0]}. "
            f"Find it with symmetry='{choices[0]}'."
        )
    return found


def schmidt_sectors(
    environment: Environment, symmetry: str, cut: int | None
) -> dict[Charges, Tensor]:
    state = symmetric_state(environment, symmetry)
    sectors, layout = state.sectors, state.layout
    cut = (layout.stride // 2 if layout.is_finite else 0) if cut is None else cut
    weights = state.schmidt_weights(cut if layout.is_finite else cut % layout.stride)

    def to_the_left(sector: Sector) -> Charges:
        """An infinite chain counts from its mean, as far as half a unit allows."""
        values = []
        for n, (charge, total) in enumerate(
            zip(sectors.conserved.charges, sectors.totals, strict=True)
        ):
            whole = (total * cut // layout.stride if layout.is_finite else 0) - sector[n]
            if charge.modulus:
                values.append(float(whole % charge.modulus))
            elif layout.is_finite:
                values.append(
                    float(
                        charge.unit * whole + charge.offset * cut * (not layout.frame.is_purified)
                    )
                )
            else:
                mean = sum(-m[n] * multiplet(m) * one.sum().item() for m, one in weights.items())
                values.append(float(charge.unit) * (whole - round(2 * mean) / 2))
        values += [sector[-1] / 2] * sectors.conserved.rotates
        return values[0] if len(values) == 1 else tuple(values)

    return dict(
        sorted(((to_the_left(m), one.sqrt()) for m, one in weights.items()), key=lambda one: one[0])
    )
