"""A backend for Pulser, which returns Pulser's results."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchcps.algorithms.evolution.evolution import Evolution
from torchcps.algorithms.evolution.kinds import read_initial
from torchcps.algorithms.evolution.options import QuenchOptions, Request
from torchcps.algorithms.evolution.quench import Quench
from torchcps.algorithms.evolution.trajectory import Trajectory
from torchcps.algorithms.history import Row
from torchcps.algorithms.loop import run
from torchcps.errors import ConvergenceError, InputError, warn
from torchcps.interop.pulser import HAS_PULSER, require_pulser
from torchcps.interop.pulser.sequence import sequence_hamiltonian
from torchcps.interop.pulser.waveforms import NANOSECOND
from torchcps.linalg.devices import resolve_device
from torchcps.states.cps import CPS

if HAS_PULSER or TYPE_CHECKING:
    from pulser.backend import BitStrings, EmulationConfig, EmulatorBackend, Results

    from torchcps.interop.pulser.observables import value_of
    from torchcps.interop.pulser.states import PulserOperator, PulserState, state_on

    class PulserConfig(EmulationConfig):
        _state_type, _operator_type = PulserState, PulserOperator

else:  # `from torchcps import *` must work without it
    EmulatorBackend = object

OCCUPATION = "occupation"
OWN_OPTIONS = ("accuracy", "budget", "max_memory", "bond", "device", "progress")

# How other emulators step, truncate and log. The accuracy takes their place.
THEIR_METHODS = {
    *("dt", "precision", "max_bond_dim", "max_krylov_dim", "extra_krylov_tolerance"),
    *("krylov_tolerance", "sampling_rate", "optimize_qubit_ordering", "gpu", "num_gpus_to_use"),
    *("log_level", "log_file", "autosave_prefix", "autosave_dt", "print_progress", "progress_bar"),
}
COVERED = {
    *("observables", "default_evaluation_times", "initial_state", "with_modulation", "callbacks"),
    *("interaction_matrix", "interaction_cutoff", "default_num_shots", "n_trajectories", "solver"),
    *("noise_model", "prefer_device_noise_model", "backend_options"),
}


def _require_covered(config: Any, device: Any) -> None:
    options = config._backend_options
    if unknown := sorted(set(options) - COVERED - THEIR_METHODS - set(OWN_OPTIONS)):
        raise InputError(f"The option '{unknown[0]}' of the configuration is not covered.")
    noise = (device.noise_model if config.prefer_device_noise_model else None) or config.noise_model
    if noise.noise_types:
        raise InputError(
            f"Noise is not covered, and the noise model has: {', '.join(noise.noise_types)}."
        )
    if config.callbacks:
        raise InputError("callbacks are not covered, since a run may go back for a larger state.")
    solver = str(getattr(options.get("solver"), "value", options.get("solver"))).lower()
    if solver == "dmrg":
        raise InputError(
            "The solver DMRG is not covered. Use ground_state on from_pulser(...).at(t)."
        )


class PulserBackend(EmulatorBackend):
    """Pulser's interface of an emulator, without noise. The `pulser` extra installs Pulser.

    Args:
        sequence: a built `pulser.Sequence`.
        config: any `EmulationConfig`, also that of emu-mps. By default 1,000 final bit strings.
        mimic_qpu: check the sequence as a QPU would.
        **options: `accuracy` (of each occupation, 1e-3 by default), `budget`, `max_memory`, `bond`,
            `device` and `progress`, as for `evolve`. The configuration may hold them too.

    Attributes:
        trajectory: after `run`, the `Trajectory` of the "occupation", with its error bars.

    Example:
        >>> import pulser
        >>> sequence = pulser.Sequence(pulser.Register.square(1, prefix="q"), pulser.MockDevice)
        >>> sequence.declare_channel("laser", "rydberg_global")
        >>> sequence.add(pulser.Pulse.ConstantPulse(1000, np.pi, 0, 0), "laser")
        >>> tc.PulserBackend(sequence).run().final_bitstrings
        Counter({'1': 1000})
    """

    trajectory: Trajectory[CPS]
    if HAS_PULSER:
        default_config = PulserConfig(observables=[BitStrings(evaluation_times=[1.0])])

    def __init__(
        self, sequence: Any, *, config: Any = None, mimic_qpu: bool = False, **options: Any
    ) -> None:
        require_pulser()
        super().__init__(sequence, config=config, mimic_qpu=mimic_qpu)
        if unknown := sorted(set(options) - set(OWN_OPTIONS)):
            raise InputError(
                f"PulserBackend has no option '{unknown[0]}': {', '.join(OWN_OPTIONS)}."
            )
        _require_covered(config := self._config, sequence.device)
        given = config._backend_options
        self._options = {name: given[name] for name in OWN_OPTIONS if name in given} | options
        matrix = config.interaction_matrix
        self._hamiltonian = sequence_hamiltonian(
            sequence,
            config.with_modulation,
            None if matrix is None else matrix.as_array(detach=True),
            given.get("interaction_cutoff", 0.0),
        )

    def _shares_of(self, observable: Any) -> list[float]:
        """Its times, as shares of the duration. "Full" means each nanosecond."""
        shares = observable.evaluation_times
        shares = self._config.default_evaluation_times if shares is None else shares
        if isinstance(shares, str):
            shares = np.linspace(0, 1, round(self._hamiltonian.duration / NANOSECOND) + 1)
        return list(map(float, shares))

    def _values(self, state: CPS, time: float, observables: Any) -> dict[str, Any]:
        """H at the very end is that of the last sample."""
        model = self._hamiltonian
        terms = model.terms_at(min(time, model.duration - NANOSECOND))
        arguments = PulserState(state, model.eigenstates), PulserOperator(terms, model.system)
        return {one.tag: value_of(one, self._config, *arguments) for one in observables}

    def _quench(self, due: dict[float, list[Any]]) -> Quench:
        model, chosen, values = self._hamiltonian, dict(self._options), self._values
        device, progress = chosen.pop("device", None), chosen.pop("progress", False)
        options, initial = QuenchOptions(**chosen), self._config.initial_state
        start = "down" if initial is None else state_on(initial, model.system, model.eigenstates)
        first, _ = read_initial(start, model, list(due), options, device)
        values(first, 0.0, self._config.observables)  # refuses a bad one before the run

        class Observing(Evolution):
            def _supply(self) -> Row:
                state = CPS.from_record(self.latest()).requires_grad_(False)
                vars(self).setdefault("values", []).append(values(state, self.time, due[self.time]))
                return {}

        observe = {OCCUPATION: "profile((1+Z)/2)"}
        request = Request(
            first.layout, resolve_device(device), model, list(due), observe, options, True
        )
        quench = Quench(request, Observing)
        quench.start_name = "the ground state" if initial is None else "a given state"
        quench.begin(first.to(quench.device))
        run(quench, progress)
        return quench

    @torch.no_grad()
    def run(self) -> Any:
        """Emulate the sequence.

        Returns:
            Pulser's `Results`. If the accuracy is not reached, a RuntimeWarning says so.

        Example:
            >>> import pulser
            >>> sequence = pulser.Sequence(pulser.Register.square(1, prefix="q"), pulser.MockDevice)
            >>> sequence.declare_channel("laser", "rydberg_global")
            >>> sequence.add(pulser.Pulse.ConstantPulse(500, np.pi, 0, 0), "laser")
            >>> config = pulser.backend.EmulationConfig(observables=[pulser.backend.Occupation()])
            >>> tc.PulserBackend(sequence, config=config).run().occupation[-1].round(3)
            array([0.5])
        """
        duration, observables = self._hamiltonian.duration, self._config.observables
        asked = sorted(
            ((x, one) for one in observables for x in self._shares_of(one)),
            key=lambda pair: pair[0],
        )
        due: dict[float, list[Any]] = {}
        for share, observable in asked:
            due.setdefault(round(share, 12) * duration, []).append(observable)
        quench = self._quench(due or {duration: []})
        self.trajectory = path = quench.result()
        if quench.plan.skipped:
            raise ConvergenceError(path.warnings[0])
        warn(*path.warnings)

        results = Results(tuple(self._sequence.register.qubit_ids), round(duration / NANOSECOND))
        reports = {time: report for report, time in enumerate(due)}
        for share, observable in asked:
            report = reports[round(share, 12) * duration]
            value = vars(quench.plan.sources[report].evolution)["values"][report][observable.tag]
            results._store(observable=observable, time=share, value=value)
        return results
