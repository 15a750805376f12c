"""TeNPy's kinds of site, and how their levels and charges relate to ours."""

import re
from typing import Any, NamedTuple

import numpy as np

from torchcps.errors import InputError
from torchcps.models import sites
from torchcps.models.charges import Conserved
from torchcps.models.system import System

OLDEST_TENPY = (1, 1)  # the first whose MPS takes unit_cell_width


def require_tenpy(user: str) -> None:
    try:
        import tenpy
    except ImportError:
        raise InputError(
            f"{user} needs TeNPy. Install it with: pip install physics-tenpy"
        ) from None
    release = tuple(int(number) for number in re.findall("[0-9]+", tenpy.__version__)[:2])
    if release < OLDEST_TENPY:
        raise InputError(
            f"{user} needs TeNPy 1.1 or later, and this is {tenpy.__version__}. "
            "Upgrade it with: pip install --upgrade physics-tenpy"
        )


def our_levels(site: Any) -> np.ndarray:
    """For each of its own. Ours run from up to down, or as theirs before they are sorted."""
    if type(site).__name__ in ("SpinHalfSite", "SpinSite"):
        return np.argsort(np.argsort(-np.diag(site.Sz.to_ndarray()).real))
    return np.array(site.perm)


def _their_site(system: System, names: list[str]) -> Any:
    from tenpy.linalg.charges import LegCharge
    from tenpy.networks import site as theirs

    levels, kind = system.levels, system.site.kind if system.site else "spin"
    count = next(({"Z2": "parity"}.get(name, name) for name in names if name != "Sz"), None)
    spin = "Sz" if "Sz" in names else None
    if kind == "clock" and names in ([], [f"Z{levels}"]):
        return theirs.ClockSite(levels, conserve="Z" if names else None)
    if kind == sites.CUSTOM and system.site and not names:
        matrices = {name: matrix for name, matrix in system.site.matrices.items() if name != "I"}
        return theirs.Site(LegCharge.from_trivial(levels), **matrices)
    is_known = count in (None, "parity") if kind == "spin" else count in (None, "N", "parity")
    if kind == sites.ELECTRON and count in (None, "N"):
        return theirs.SpinHalfFermionSite(count, spin)
    if kind == sites.PROJECTED and count in (None, "N"):
        return theirs.SpinHalfHoleSite(count, spin)
    if is_known and len(names) < 2 and kind == "spin":
        conserve = spin or count
        return (
            theirs.SpinHalfSite(conserve)
            if levels == 2
            else theirs.SpinSite((levels - 1) / 2, conserve=conserve)
        )
    if is_known and len(names) < 2 and kind in ("boson", sites.FERMION):
        return theirs.BosonSite(levels - 1, count) if kind == "boson" else theirs.FermionSite(count)
    raise InputError(
        f"TeNPy has no {system.site_name} with {','.join(names)}. Give symmetry='none'."
    )


class TheirSite(NamedTuple):
    """`factors` lead from our whole numbers to its charges. It knows of no total spin, only Sz."""

    site: Any
    levels: np.ndarray
    factors: np.ndarray

    @staticmethod
    def of(system: System, conserved: Conserved | None) -> "TheirSite":
        charges, rotates = (conserved.charges, conserved.rotates) if conserved else ((), False)
        if conserved and conserved.frame.basis != "z":
            raise InputError("TeNPy conserves a spin only along z. Give symmetry='none'.")
        site = _their_site(system, [one.name for one in charges] + ["Sz"] * rotates)
        factors = [int(2 * one.unit) if one.name == "Sz" else 1 for one in charges] + [1] * rotates
        return TheirSite(site, our_levels(site), np.array(factors, dtype=int))


def our_system(site: Any) -> tuple[System, str]:
    """With the symmetry that its charges stand for."""
    name, levels = type(site).__name__, site.dim
    kinds = {
        "SpinHalfSite": None,
        "SpinSite": None,
        "BosonSite": sites.boson(levels - 1),
        "ClockSite": sites.clock(levels),
        "FermionSite": sites.fermion(),
        "SpinHalfFermionSite": sites.electron(),
        "SpinHalfHoleSite": sites.electron(sites.PROJECTED),
    }
    if name not in kinds:
        raise InputError(f"torchcps has no site like TeNPy's {name}. It takes {', '.join(kinds)}.")
    own = {"2*Sz": "Sz", "N": "N", "parity_N": "Z2", "clock_phase": f"Z{levels}"}
    own |= {} if kinds[name] else {"parity_Sz": "Z2"}
    names = [own[one] for one in site.leg.chinfo.names if one in own]
    return System(levels, kinds[name]), ",".join(names)
