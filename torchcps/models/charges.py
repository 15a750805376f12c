"""The conserved quantities that a kind of site can have, by the names that users give them."""

import math
import re
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, cached_property

import numpy as np

from torchcps.errors import InputError, suggestion
from torchcps.models.frame import Frame
from torchcps.models.groups import Group, Sector
from torchcps.models.multiplets import Generators, Multiplets, multiplets_of
from torchcps.models.spins import spin_matrices

SU2 = "SU2"
MOST_MODULUS = 12
FINEST = 12  # the denominator up to which the eigenvalues of a user's matrix count as a charge


@dataclass(frozen=True)
class Charge:
    """It is `offset` + `unit` × the whole number that it has on each of the working `levels`."""

    name: str
    levels: tuple[int, ...]
    unit: Fraction = Fraction(1)
    offset: Fraction = Fraction(0)
    modulus: int = 0

    @property
    def is_a_spin(self) -> bool:
        return self.name in ("Sx", "Sy", "Sz")

    @property
    def generator(self) -> np.ndarray:
        levels = np.array(self.levels, dtype=float)
        return np.diag(np.exp(2j * np.pi * levels / self.modulus) if self.modulus else levels)

    def value(self, whole: float) -> float:
        return float(self.offset) + float(self.unit) * whole

    def modulo(self, modulus: int) -> "Charge":
        return Charge(f"Z{modulus}", self.levels, modulus=modulus)


def _as_a_charge(name: str, matrix: np.ndarray) -> Charge | None:
    """Of a diagonal matrix whose entries lie on a grid."""
    values = [Fraction(x).limit_denominator(FINEST) for x in matrix.diagonal().real.tolist()]
    if len(set(values)) < 2 or not np.allclose(matrix, np.diag(np.array(values, float)), 0, 1e-13):
        return None
    steps = [value - min(values) for value in values]
    denominator = math.lcm(*(step.denominator for step in steps))
    unit = Fraction(math.gcd(*(int(step * denominator) for step in steps)), denominator)
    return Charge(name, tuple(int(step / unit) for step in steps), unit, min(values))


def axis_name(frame: Frame) -> str:
    return f"S{frame.basis}" if isinstance(frame.basis, str) else "Sn"


@cache
def charges_of(frame: Frame) -> dict[str, Charge]:
    """Those that are diagonal in a frame. Z_n counts the first one."""
    site, levels = frame.site, frame.system.levels
    if site is None:
        matrices = {axis_name(frame): spin_matrices(levels)["Sz"]}
    elif site.kind == "clock":
        matrices = {"N": np.diag(np.arange(levels))}
    else:
        names = site.matrices if site.kind == "custom" else ("N", "Sz")
        matrices = {name: site.matrices[name] for name in names if name in site.matrices}
    found = {name: _as_a_charge(name, matrix) for name, matrix in matrices.items()}
    return {name: charge for name, charge in found.items() if charge}


def spin_of(frame: Frame) -> tuple[np.ndarray, ...]:
    """Sz, S⁺ and S⁻ of a site that has a spin."""
    matrices = frame.site.matrices if frame.site else spin_matrices(frame.system.levels)
    has_spin = frame.site is None or (frame.system.is_fermionic and "Sz" in matrices)
    return tuple(matrices[name].real for name in ("Sz", "Sp", "Sm")) if has_spin else ()


@dataclass(frozen=True)
class Conserved:
    """A choice of abelian `charges`, with or without all spin rotations."""

    frame: Frame
    charges: tuple[Charge, ...]
    rotates: bool = False

    @staticmethod
    def named(text: str, frame: Frame) -> "Conserved":
        known, charges, rotates = charges_of(frame), [], False
        for name in dict.fromkeys(names_in(text)):
            modulus = int(name[1:]) if re.fullmatch("Z[0-9]{1,2}", name) else 0
            if name in known:
                charges.append(known[name])
            elif known and 2 <= modulus <= MOST_MODULUS:
                charges.append(next(iter(known.values())).modulo(modulus))
            elif name == SU2 and spin_of(frame):
                rotates = True
            else:
                names = [
                    "auto",
                    "none",
                    *known,
                    *["Z2", "Z3"] * bool(known),
                    *[SU2] * bool(spin_of(frame)),
                ]
                raise InputError(
                    f"{frame.system.site_name} has no symmetry '{name}'. There are "
                    f"{', '.join(names)}, and several joined by commas.{suggestion(name, names)}"
                )
        if rotates and any(one.is_a_spin or frame.site is None for one in charges):
            raise InputError("SU2 holds every component of the spin. Give one or the other.")
        order = [one.levels for one in known.values()]
        charges.sort(key=lambda one: order.index(one.levels))
        return Conserved(frame, tuple(charges), rotates)

    def holds(self, other: "Conserved") -> bool:
        """Whether a state with this symmetry has the other one too."""
        lacking = [one for one in other.charges if one not in self.charges]
        is_within = all(self.rotates and one.name == axis_name(other.frame) for one in lacking)
        return (
            is_within
            and self.rotates >= other.rotates
            and (self.rotates or self.frame == other.frame)
        )

    @property
    def level_charges(self) -> np.ndarray:
        """A row for each level of a site. Its last entry is 2 Sz under SU(2), and else 0."""
        spins = (
            2 * self.generators.spin[0].diagonal() if self.rotates else np.zeros(self.frame.levels)
        )
        return np.array([*(one.levels for one in self.charges), spins.round()], dtype=int).T

    def purified(self) -> "Conserved":
        return replace(self, frame=self.frame.purified())

    def __str__(self) -> str:
        return ",".join([*(one.name for one in self.charges), *[SU2] * self.rotates])

    @cached_property
    def group(self) -> Group:
        return Group(tuple(one.modulus for one in self.charges))

    @cached_property
    def generators(self) -> Generators:
        """On the levels of a site, without its idle copy."""
        spin = spin_of(self.frame) if self.rotates else ()
        return Generators(tuple(one.generator for one in self.charges), spin)

    @property
    def site(self) -> Multiplets:
        """Of all levels of the frame. The idle copy of a site carries the opposite charges."""
        return _site_multiplets(self)


@dataclass(frozen=True)
class Change:
    """What an excitation adds to each abelian charge, and twice its total spin."""

    conserved: Conserved
    sector: Sector

    @property
    def neutral(self) -> "Change":
        """No change in the abelian charges, with any spin."""
        return Change(replace(self.conserved, rotates=False), self.conserved.group.trivial)

    @property
    def is_odd(self) -> bool:
        """In its fermions. Each of them carries one unit of every charge."""
        moduli = *self.conserved.group.moduli, 0
        counted = (
            step % 2 for step, modulus in zip(self.sector, moduli, strict=True) if modulus % 2 == 0
        )
        return self.conserved.frame.system.is_fermionic and any(counted)

    @property
    def is_composite(self) -> bool:
        """Whether it is more than one particle or one magnon can be."""
        pairs = zip(self.conserved.charges, self.sector, strict=False)
        is_a_pair = self.conserved.rotates and self.sector[-1] not in (1, 2)
        return is_a_pair or any(abs(one.unit * step) > 1 for one, step in pairs if not one.modulus)


@cache
def _site_multiplets(conserved: Conserved) -> Multiplets:
    group, generators = conserved.group, conserved.generators
    if conserved.frame.is_purified:
        generators = generators.on_operators(group)
    return multiplets_of(group, generators, conserved.frame.levels)


def names_in(text: str) -> list[str]:
    """SU(2) and su2 are SU2."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"symmetry is text such as 'Sz' or 'N,SU2', not {text!r}.")
    names = [name.strip() for name in text.split(",")]
    return [SU2 if re.fullmatch(r"(?i)su\(?2\)?", name) else name for name in names]
