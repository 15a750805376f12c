"""Ground states as users ask for them."""

from collections.abc import Mapping

from torchcps.algorithms.drivers import found_by, search_for
from torchcps.algorithms.ground.options import SearchOptions
from torchcps.algorithms.ground.result import GroundState
from torchcps.errors import warn
from torchcps.linalg.devices import Device
from torchcps.models.frame import Basis
from torchcps.models.operator import Operator
from torchcps.states.cps import CPS


def ground_state(
    hamiltonian: Operator | str,
    overlap: int | None = None,
    *,
    accuracy: float | None = None,
    budget: float | None = None,
    max_memory: float | None = None,
    width: int | None = None,
    stride: int | None = None,
    bond: int | None = None,
    basis: Basis | None = None,
    method: str | None = None,
    gram: str = "closed-form",
    precondition: bool = True,
    engine: str = "auto",
    starts: int | None = None,
    seed: int | None = 0,
    tol: float | None = None,
    max_steps: int = 5000,
    initial: CPS | None = None,
    device: Device = None,
    progress: bool = False,
    symmetry: str = "auto",
    density: Mapping[str, float] | None = None,
) -> GroundState:
    """Minimise the energy per site, to an accuracy or over the states of one shape.

    With an accuracy, or with no shape, torchcps chooses all that you leave out.

    Args:
        hamiltonian: constant and Hermitian.
        accuracy: of the energy per site. By default 1e-6 of the second strongest coupling.
        budget: the most work, in about seconds of one core. By default 120.
        max_memory: in GiB. By default 4.
        overlap: n for the width 2n and the stride n. Or give `width`, with a `stride`. On the
            plane, `width` is the side of a plaquette: 2, 3 (the default) or 4.
        bond: the bond dimension, 1 in a given shape. At width=1 it is the χ of an MPS.
        basis: "z" (the default), "x", "y", an angle from z towards x, or "auto" for the angle of
            the lowest energy.
        method: "lbfgs" (the default at bond 1), "vumps" (the default above it), "tdvp" (the
            default with gram="bicgstab"), "natural-gradient" or "adam". The plane has
            "natural-gradient" (the default) and "lbfgs".
        gram: "bicgstab" takes the paper's route, whose preconditioner `precondition` switches.
        engine: "compiled" or "torch". By default the faster one for the shape and the device.
        starts: by default up to 4 for small states whose signs must be found, else 1, and one more
            for each close rival of the best product state. The lowest energy wins.
        seed: of the noise in the starts. None draws one from torch.
        tol: on the norm of the TDVP vector per √site. By default 1e-8 times the largest coupling.
        max_steps: for each start, and for each shape that it grows through.
        initial: a state to start from, which grows to the shape if one is given.
        device: "auto", "cpu" or "cuda:N". By default that of `initial`, or torch's own.
        progress: show a progress bar.
        symmetry: "auto" uses those of H where they pay. Or "none", or such as "Sz", "N", "N,Sz",
            "Z2", "SU2" or "N,SU2". The result is the lowest of all their sectors.
        density: the mean of a charge on each site, such as {"N": 0.875} or {"Sz": 0.1}.

    Returns:
        A `GroundState`. Each of its `warnings` is also raised as a RuntimeWarning.

    Example:
        >>> f"{tc.ground_state('-ZZ + 0.5*X', accuracy=1e-9).energy:.7f}"
        '-1.0635444'
    """
    options = SearchOptions(
        overlap=overlap,
        width=width,
        stride=stride,
        bond=bond,
        basis=basis,
        accuracy=accuracy,
        budget=budget,
        max_memory=max_memory,
        method=method,
        gram=gram,
        precondition=precondition,
        engine=engine,
        starts=starts,
        seed=seed,
        tol=tol,
        max_steps=max_steps,
        initial=initial,
        device=device,
        symmetry=symmetry,
        density=density,
    )
    found = found_by(search_for(hamiltonian, options).run(progress))
    warn(*found.warnings)
    return found
