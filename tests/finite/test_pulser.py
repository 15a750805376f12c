"""Each convention of Pulser, against its own emulator."""

import json

import numpy as np
import pulser
import pytest
from pulser import backend as api
from pulser_simulation import QutipBackendV2, QutipOperator, QutipState

import torchcps as tc
from torchcps.interop.pulser.waveforms import waveforms

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")

ATOMS = {"c": (0, 0), "a": (8, 0.5), "d": (3, 7.5), "b": (11, 9)}
TIMES = [0.37, 1.0]


def begun(channel="rydberg_global", device=pulser.MockDevice, scale=1):
    register = pulser.Register(
        {name: scale * np.array(place, float) for name, place in ATOMS.items()}
    )
    sequence = pulser.Sequence(register, device)
    sequence.declare_channel("main", channel)
    return sequence


def smooth(area, detuning=0.0, phase=0.0, **more):
    return pulser.Pulse.ConstantDetuning(
        pulser.BlackmanWaveform(300, area), detuning, phase, **more
    )


def phases_and_delays():
    sequence = begun()
    sequence.add(pulser.Pulse.ConstantPulse(152, 6, -3, 0.4, post_phase_shift=0.3), "main")
    sequence.delay(100, "main")
    sequence.add(
        pulser.Pulse(
            pulser.InterpolatedWaveform(300, [0, 7, 3, 0]), pulser.RampWaveform(300, -5, 9), 1.9
        ),
        "main",
    )
    sequence.phase_shift(0.8, basis="ground-rydberg")
    sequence.add(smooth(1.3), "main")
    return sequence


def local_channel():
    sequence = begun()
    sequence.declare_channel("local", "rydberg_local", initial_target="a")
    sequence.add(smooth(2.0, 1.0, 0.5), "local")
    sequence.target(["b", "c"], "local")
    sequence.add(smooth(1.0, -2.0), "local")
    sequence.add(smooth(1.5, 0.0, 1.0), "main", protocol="no-delay")
    return sequence


def detuning_map():
    sequence = begun()
    weights = sequence.register.define_detuning_map({"a": 1.0, "b": 0.3, "d": 0.6})
    sequence.config_detuning_map(weights, "dmm_0")
    sequence.add_dmm_detuning(pulser.RampWaveform(300, -20, 0), "dmm_0")
    sequence.add(smooth(2.5, 2.0), "main", protocol="no-delay")
    return sequence


def masked(channel="rydberg_global", scale=1, targets=("a", "d")):
    sequence = begun(channel, scale=scale)
    if channel == "mw_global":
        sequence.set_magnetic_field(1, 2, 2)
    if targets:
        sequence.config_slm_mask(targets)
    sequence.add(smooth(2.0, 1.0), "main")
    sequence.add(smooth(1.0, -2.0, 0.7), "main")
    return sequence


def microwaves():
    return masked("mw_global", scale=1.2, targets=())


def modulated():
    sequence = begun(device=pulser.AnalogDevice)
    sequence.add(pulser.Pulse.ConstantPulse(200, 8, -4, 0), "main")
    sequence.add(pulser.Pulse.ConstantPulse(120, 3, 6, 1.0), "main")
    return sequence


def in_eom_mode():
    sequence = begun(device=pulser.AnalogDevice)
    sequence.enable_eom_mode("main", amp_on=6.0, detuning_on=0.0)
    sequence.add_eom_pulse("main", 120, 0.0)
    sequence.delay(80, "main")
    sequence.add_eom_pulse("main", 100, 0.0)
    sequence.disable_eom_mode("main")
    return sequence


def both(sequence, observables, options=(), **config):
    ours = tc.PulserBackend(
        sequence, config=api.EmulationConfig(observables=observables, **config), **dict(options)
    )
    return ours.run(), QutipBackendV2(
        sequence, config=api.EmulationConfig(observables=observables, **config)
    ).run()


def assert_agree(ours, theirs, allowed=1e-3):
    assert ours.atom_order == theirs.atom_order and ours.total_duration == theirs.total_duration
    for tag, values in ours.get_tagged_results().items():
        expected = np.array(theirs.get_tagged_results()[tag], dtype=complex)
        assert ours.get_result_times(tag) == pytest.approx(theirs.get_result_times(tag))
        assert np.abs(np.array(values) - expected).max() < allowed * max(
            1, np.abs(expected).max()
        ), tag


def coherence(eigenstates):
    """It feels the sign of each phase, which occupations may not."""
    up, down = eigenstates
    operations = [
        (1.0, [({up + down: 1.0}, [1])]),
        (0.5j, [({down + up: 1.0}, [0]), ({up + up: 1.0}, [3])]),
    ]
    operator = QutipOperator.from_operator_repr(
        eigenstates=eigenstates, n_qudits=4, operations=operations
    )
    return api.Expectation(operator, evaluation_times=TIMES)


@pytest.mark.parametrize(
    "make, config",
    [
        (phases_and_delays, {}),
        (local_channel, {}),
        (detuning_map, {}),
        (masked, {}),
        (microwaves, {}),
        (modulated, {"with_modulation": True}),
        (in_eom_mode, {"with_modulation": True}),
    ],
    ids=["phases", "local", "map", "mask", "xy", "modulation", "eom"],
)
def test_against_pulsers_emulator(make, config):
    sequence = make()
    eigenstates = ("u", "d") if "XY" in sequence.get_addressed_bases() else ("r", "g")
    observables = [
        api.Occupation(evaluation_times=TIMES),
        api.CorrelationMatrix(),
        coherence(eigenstates),
    ]
    ours, theirs = both(sequence, observables, **config)
    assert np.max(ours.occupation) > 0.1
    assert_agree(ours, theirs)


def test_a_mask_hides_atoms_from_the_exchange():
    """Pulser's emulator lifts it 1 ns late, which matters little at couplings of 1 rad/µs."""
    ours, theirs = both(masked("mw_global", scale=4), [api.Occupation(evaluation_times=TIMES)])
    assert ours.occupation[0][1] < 1e-12
    assert_agree(ours, theirs)


def test_an_interaction_matrix_replaces_the_register():
    points = 1.3 * np.array(list(ATOMS.values()))
    apart = np.linalg.norm(points[:, None] - points, axis=-1) + np.diag([np.inf] * 4)
    matrix = pulser.MockDevice.interaction_coeff / apart**6
    config = api.EmulationConfig(observables=[api.Occupation()], interaction_matrix=matrix)
    ours = tc.PulserBackend(masked(), config=config).run()
    assert_agree(ours, both(masked(scale=1.3), [api.Occupation()])[1])


@pytest.mark.parametrize("options", [{}, {"bond": 4}])
def test_states_energies_and_bit_strings(options):
    amplitudes = {"rggg": 0.6, "ggrg": 0.8j}
    initial = QutipState.from_state_amplitudes(eigenstates=("r", "g"), amplitudes=amplitudes)
    early = {"evaluation_times": [0.0, 0.5]}
    observables = [api.Fidelity(initial, **early), api.Energy(**early), api.EnergyVariance(**early)]
    observables += [api.EnergySecondMoment(**early), api.Occupation(one_state="g")]
    assert_agree(*both(detuning_map(), observables, options, initial_state=initial))

    config = api.EmulationConfig(
        observables=[api.BitStrings(num_shots=4000), api.StateResult(), api.Occupation()]
    )
    backend = tc.PulserBackend(local_channel(), config=config, **options)
    results = backend.run()
    means = (
        sum(count * np.array(list(word), int) for word, count in results.final_bitstrings.items())
        / 4000
    )
    assert np.abs(means - results.occupation[-1]).max() < 3 / np.sqrt(4000)
    assert results.final_state.overlap(results.final_state) == pytest.approx(1)
    assert 0 < backend.trajectory.errors["occupation"].max() < 1e-3


def test_a_constant_pulse_has_its_whole_area():
    sequence = pulser.Sequence(pulser.Register.square(1, prefix="q"), pulser.MockDevice)
    sequence.declare_channel("main", "rydberg_global")
    sequence.add(pulser.Pulse.ConstantPulse(100, 10.0, 0, 0), "main")
    model = tc.from_pulser(sequence.to_abstract_repr())
    assert model.duration == 0.1 and not model.time_dependent
    assert tc.evolve("down", model, [0.1], ["Z"])["Z"] == pytest.approx(-np.cos(1), abs=1e-6)


def test_waveforms_have_few_pieces_and_meet_their_samples():
    samples = np.concatenate([np.linspace(0, 5, 200), np.full(3, 9.0), 4 * np.blackman(500)])
    (wave,) = waveforms(samples[:, None])
    assert len(wave.times) < 12
    assert np.abs(wave(np.arange(len(samples)) / 1000) - samples).max() < 1e-4
    assert (
        np.abs(wave(np.linspace(0.199, 0.203, 50)) - 4.5).max() < 4.52
    )  # it does not ring at a jump


def test_what_is_not_covered_is_refused_by_name():
    def refused(cause, sequence=None, **config):
        with pytest.raises(tc.InputError, match=cause):
            given = api.EmulationConfig(observables=[api.Occupation()], **config)
            tc.PulserBackend(sequence or local_channel(), config=given).run()

    refused("Noise .* relaxation", noise_model=pulser.NoiseModel(relaxation_rate=0.1))
    refused("Noise .* SPAM", noise_model=pulser.NoiseModel(p_false_pos=0.1))
    refused("option 'acuracy'", acuracy=1e-3)
    refused("SLM mask", masked(), with_modulation=True)
    refused("empty", begun())
    raman = begun("raman_global")
    raman.add(smooth(1.0), "main")
    refused("digital basis", raman)
    unbuilt = begun()
    unbuilt.delay(unbuilt.declare_variable("wait", dtype=int), "main")
    refused("Build it first", unbuilt)
    refused(
        "3 atoms",
        initial_state=api.StateRepr.from_state_amplitudes(eigenstates="rg", amplitudes={"rgg": 1}),
    )


@pytest.mark.slow
def test_the_command_runs_a_sequence_and_needs_its_file_no_more(result, command, tmp_path):
    (tmp_path / "sweep.json").write_text(local_channel().to_abstract_repr())
    first = result("quench", "--sequence", "sweep.json", "--time", 0.3, "--out", "run")
    whole = result("run", "sweep.json")
    (tmp_path / "sweep.json").unlink()
    resumed = result("resume", "run", "--time", 0.6)
    config = api.EmulationConfig(observables=[api.Occupation()])
    expected = QutipBackendV2(local_channel(), config=config).run().occupation[-1]
    assert (first["times"][-1], whole["times"][-1]) == (0.3, 0.6)
    for found in (whole, resumed):
        assert found["profiles"]["profile((1+Z)/2)"]["values"][-1] == pytest.approx(
            expected, abs=1e-3
        )
    (tmp_path / "bad.json").write_text('{"operations": []}')
    code, _, error = command("run", "bad.json")
    assert code == 2 and "Pulser cannot read this sequence" in error


def test_the_entry_that_breaks_a_sequence_is_named():
    written = json.loads(local_channel().to_abstract_repr())
    written["register"][1]["x"] = "n/a"
    with pytest.raises(tc.InputError, match=r"not of type 'number', at \$.register\[1\].x"):
        tc.from_pulser(json.dumps(written))
