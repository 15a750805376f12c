"""Ground states, quenches, spectra and thermal states of quantum lattice models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchcps.version import __version__ as __version__

if TYPE_CHECKING:
    from torchcps.algorithms.evolution.evolve import evolve
    from torchcps.algorithms.evolution.trajectory import Trajectory
    from torchcps.algorithms.exact import exact_energy, exact_rate
    from torchcps.algorithms.ground.ground_state import ground_state
    from torchcps.algorithms.ground.result import GroundState
    from torchcps.algorithms.natural_gradient import NaturalGradient
    from torchcps.algorithms.scaling import Scaling, scaling
    from torchcps.algorithms.spectrum.excitations import excitations
    from torchcps.algorithms.spectrum.result import Spectrum
    from torchcps.algorithms.tangent import tangent
    from torchcps.algorithms.thermal.result import Thermal
    from torchcps.algorithms.thermal.thermal import thermal
    from torchcps.algorithms.uniform_mps import mps_evolve, mps_ground_state
    from torchcps.errors import ConvergenceError, InputError, StorageError
    from torchcps.interop.pulser.backend import PulserBackend
    from torchcps.interop.pulser.sequence import from_pulser
    from torchcps.interop.tenpy.export import to_tenpy
    from torchcps.interop.tenpy.importing import from_tenpy
    from torchcps.models.operator import Hamiltonian, Operator
    from torchcps.models.positions import Positions
    from torchcps.models.pulse import Pulse
    from torchcps.runs.lightning.checkpoint_io import AtomicCheckpointIO
    from torchcps.runs.lightning.modules import GroundStateModule, QuenchModule
    from torchcps.runs.scans.scan import scan
    from torchcps.states.cps import CPS
    from torchcps.states.plane.state import PlaneCPS
    from torchcps.states.uniform_mps import UniformMPS

# Names load on first use, so that `--help` needs no torch, and plain functions no Lightning.
_HOMES = {
    "AtomicCheckpointIO": "runs.lightning.checkpoint_io",
    "CPS": "states.cps",
    "ConvergenceError": "errors",
    "GroundState": "algorithms.ground.result",
    "GroundStateModule": "runs.lightning.modules",
    "Hamiltonian": "models.operator",
    "InputError": "errors",
    "NaturalGradient": "algorithms.natural_gradient",
    "Operator": "models.operator",
    "PlaneCPS": "states.plane.state",
    "Positions": "models.positions",
    "Pulse": "models.pulse",
    "PulserBackend": "interop.pulser.backend",
    "QuenchModule": "runs.lightning.modules",
    "Scaling": "algorithms.scaling",
    "Spectrum": "algorithms.spectrum.result",
    "StorageError": "errors",
    "Thermal": "algorithms.thermal.result",
    "Trajectory": "algorithms.evolution.trajectory",
    "UniformMPS": "states.uniform_mps",
    "evolve": "algorithms.evolution.evolve",
    "exact_energy": "algorithms.exact",
    "exact_rate": "algorithms.exact",
    "excitations": "algorithms.spectrum.excitations",
    "from_pulser": "interop.pulser.sequence",
    "from_tenpy": "interop.tenpy.importing",
    "ground_state": "algorithms.ground.ground_state",
    "mps_evolve": "algorithms.uniform_mps",
    "mps_ground_state": "algorithms.uniform_mps",
    "scaling": "algorithms.scaling",
    "scan": "runs.scans.scan",
    "tangent": "algorithms.tangent",
    "thermal": "algorithms.thermal.thermal",
    "to_tenpy": "interop.tenpy.export",
}

__all__ = [
    "CPS",
    "AtomicCheckpointIO",
    "ConvergenceError",
    "GroundState",
    "GroundStateModule",
    "Hamiltonian",
    "InputError",
    "NaturalGradient",
    "Operator",
    "PlaneCPS",
    "Positions",
    "Pulse",
    "PulserBackend",
    "QuenchModule",
    "Scaling",
    "Spectrum",
    "StorageError",
    "Thermal",
    "Trajectory",
    "UniformMPS",
    "evolve",
    "exact_energy",
    "exact_rate",
    "excitations",
    "from_pulser",
    "from_tenpy",
    "ground_state",
    "mps_evolve",
    "mps_ground_state",
    "scaling",
    "scan",
    "tangent",
    "thermal",
    "to_tenpy",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchcps' has no attribute '{name}'")
    globals()[name] = getattr(import_module(f"torchcps.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
