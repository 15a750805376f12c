import re
import subprocess
import sys

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import torchcps as tc
from tests.helpers import distance
from tests.runs.processes import ROOT, events

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.fixture
def trainer(tmp_path, device):
    def make(**options):
        quiet = {
            "logger": False,
            "enable_checkpointing": "callbacks" in options,
            "enable_progress_bar": False,
        }
        return lightning.Trainer(
            accelerator=device,
            devices=1,
            max_epochs=-1,
            default_root_dir=tmp_path,
            **(quiet | options),
        )

    return make


@pytest.mark.parametrize("method", ["lbfgs", "tdvp", "natural-gradient"])
def test_a_search_under_a_trainer_equals_the_plain_one(method, trainer):
    module = tc.GroundStateModule("ising(h=1)", overlap=2, method=method)
    trainer(precision="64-true").fit(module)
    assert module.done and module.result().energy == pytest.approx(
        tc.ground_state("ising(h=1)", 2, method=method).energy, abs=1e-14
    )


def test_a_users_callbacks_loggers_and_checkpoints_work(trainer, tmp_path):
    def module(model="ising(h=0.5)"):
        return tc.QuenchModule(
            tc.CPS.product("+x", overlap=2), model, [0, 0.25, 2.5], ["rate", "X"]
        )

    logger, saver = CSVLogger(tmp_path), ModelCheckpoint(tmp_path, "step", every_n_train_steps=4)
    trainer(max_steps=9, callbacks=[saver], logger=logger, plugins=[tc.AtomicCheckpointIO()]).fit(
        first := module()
    )
    assert (
        not first.done and torch.load(tmp_path / "step.ckpt", weights_only=True)["global_step"] == 8
    )
    trainer(logger=logger).fit(second := module(), ckpt_path=tmp_path / "step.ckpt")
    plain = tc.evolve(
        tc.CPS.product("+x", overlap=2), "ising(h=0.5)", [0, 0.25, 2.5], ["rate", "X"]
    )
    assert (
        distance(second.result()["X"], plain["X"]) == 0
        and second.state.rate(plain.state).item() < 1e-14
    )
    assert "quench/rate" in (tmp_path / "lightning_logs/version_0/metrics.csv").read_text()
    with pytest.raises(tc.InputError, match="another run"):
        trainer().fit(module("ising(h=0.6)"), ckpt_path=tmp_path / "step.ckpt")


@pytest.mark.parametrize(
    "options",
    [{"devices": 2}, {"devices": 1, "strategy": "ddp"}, {"devices": 1, "num_nodes": 2}],
    ids=str,
)
def test_several_devices_are_refused_before_any_rank_is_awaited(options, monkeypatch, tmp_path):
    monkeypatch.setenv("LOCAL_RANK", "0")  # Lightning then starts no process of its own
    monkeypatch.setattr(
        lightning.pytorch.strategies.DDPStrategy,
        "setup_environment",
        lambda self: pytest.fail("too late"),
    )
    several = lightning.Trainer(
        accelerator="cpu", logger=False, default_root_dir=tmp_path, **options
    )
    with pytest.raises(tc.InputError, match="devices=1"):
        several.fit(tc.GroundStateModule("ising(h=1)", overlap=1))


def test_the_trainer_example_and_the_commands_run_in_a_job_of_four_tasks(command, monkeypatch):
    for name, value in {"NTASKS": "4", "JOB_NAME": "study", "JOB_ID": "7", "PROCID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    page = (ROOT / "docs/how-to/long-runs.md").read_text(encoding="utf-8")
    exec(re.search("```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    assert names["module"].done and len(names["path"]["X"]) == 11
    assert command("ground", "--model", "ising(h=1)", "--overlap", 1)[0] == 0


def test_a_callback_can_monitor_a_value(trainer):
    class Enough(lightning.Callback):
        def on_train_batch_end(self, trainer, *arguments):
            trainer.should_stop = bool(trainer.callback_metrics["ground/log10_gradient_norm"] < -3)

    trainer(callbacks=[Enough()]).fit(module := tc.GroundStateModule("ising(h=1)", overlap=2))
    assert not module.done and module.state.energy("ising(h=1)").item() == pytest.approx(
        -1.2722804, abs=1e-5
    )


def test_tensorboard_shows_convergence_at_full_depth_and_physical_time(result):
    found = result(
        "ground", "--model", "ising(h=0.5)", "--overlap", 7, "--observe", "X", "--out", "ground"
    )
    last = {tag: value for tag, _, value in events("ground")}
    assert (
        last["ground/log10_energy_error"] == pytest.approx(-12.06, abs=0.01)
        and last["ground/log10_gradient_norm"] < -8
    )
    assert last["ground/log10_energy_change"] < -13 and last["ground/entropy"] == pytest.approx(
        found["entropy"], rel=1e-6
    )
    assert {"ground/step_size", "ground/solver_iterations", "ground/X"} < set(last)
    path = result(
        "quench",
        "--state",
        "+x",
        "--model",
        "-ZZ",
        "--overlap",
        1,
        "--time",
        0.25,
        "--out",
        "quench",
    )
    rates = {step: value for tag, step, value in events("quench") if tag == "quench/rate"}
    assert list(rates) == [0, 100, 200, 250] and distance(list(rates.values()), path["rate"]) < 1e-7
    assert {"quench/log10_energy_drift", "quench/projection_error_integral"} < {
        tag for tag, *_ in events("quench")
    }


def test_imports_stay_light(tmp_path):
    program = """
import sys, torchcps as tc
from torchcps.cli.main import build_parser, main
build_parser().format_help()
assert "torch" not in sys.modules
tc.evolve(tc.ground_state("-ZZ + 2*X", 1).state, "-ZZ", [0.1])
tc.scan("-ZZ + h*X", {"h": [1]}, overlap=1)
assert "lightning" not in sys.modules and "matplotlib" not in sys.modules
scan = "scan --overlap 1 --vary h=1,2"
for words in ("compare --overlap 1 --max-steps 2", "scaling --overlaps 1:4", scan):
    model = "ising(h=h)" if "vary" in words else "ising(h=1)"
    assert main([*words.split(), "--model", model, "--out", f"{sys.argv[1]}/{words[:4]}"]) == 0
assert "lightning" not in sys.modules
assert all(hasattr(tc, name) for name in tc.__all__)
"""
    assert subprocess.run([sys.executable, "-c", program, tmp_path], cwd=ROOT).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"overlap": 1, "basis": "auto", "max_steps": 3}, {"width": 11, "starts": 2}]
)
def test_a_search_of_several_starts_resumes_from_any_step(options, trainer, tmp_path):
    def module():
        return tc.GroundStateModule("-ZZ + X + 0.3*Z", **({"max_steps": 4} | options))

    class SaveEachStep(lightning.Callback):
        def on_train_batch_end(self, running, *_):
            running.save_checkpoint(tmp_path / f"{running.global_step}.ckpt")

    trainer(callbacks=[SaveEachStep()]).fit(whole := module())
    for step in range(1, 15):
        trainer().fit(resumed := module(), ckpt_path=tmp_path / f"{step}.ckpt")
        assert resumed.result().energy == whole.result().energy
