"""A checkpoint serves the run that wrote it, and no other."""

import lightning
import numpy as np
import pytest

import torchcps as tc

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def fit(module, checkpoint=None, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", devices=1, max_epochs=-1, **quiet, **options)
    trainer.fit(module, ckpt_path=checkpoint)
    return trainer


def quench(model="-ZZ + cos(3*t)*X", state="+x", observe="X", basis="z", **options):
    return tc.QuenchModule(
        tc.CPS.product(state, 2, basis=basis), model, [0.1, 0.3], {"A": observe}, **options
    )


def search(**options):
    return tc.GroundStateModule("1e-14*ising(h=1)", 2, **options)


@pytest.mark.parametrize(
    ("make", "change", "cause"),
    [
        (quench, {"model": "-ZZ + cos(9*t)*X"}, "drive"),
        (quench, {"model": "-ZZ + (cos(3*t) + Pulse([0.001, 0.002], [1], steps))*X"}, "drive"),
        (quench, {"model": "-ZZ + X"}, "dependence on time"),
        (quench, {"state": "+y"}, "initial state"),
        (quench, {"basis": 0.1}, "basis"),
        (quench, {"observe": "Y"}, "observable 'A'"),
        (search, {"method": "tdvp"}, "method"),
        (search, {"basis": "x"}, "basis"),
        (search, {"initial": tc.CPS.product("up", 2)}, "kind of start"),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_the_checkpoint_of_another_run_is_refused(make, change, cause, tmp_path):
    fit(make(), max_steps=3).save_checkpoint(tmp_path / "saved.ckpt")
    with pytest.raises(tc.InputError, match=f"another run.*{cause}"):
        fit(make(**change), tmp_path / "saved.ckpt")
    fit(same := make(), tmp_path / "saved.ckpt")
    assert same.done


@pytest.mark.parametrize(
    "words", [["--overlap", 4], ["--width", 9], ["--overlap", 2, "--basis", 0.3]], ids=str
)
def test_a_search_that_ran_out_of_steps_takes_more(words, result, command):
    words = ["ground", "--model", "ising(h=1)", *words]
    short = result(*words, "--max-steps", 3, "--out", "run")
    assert short["status"] == "max-steps" and "--max-steps" in short["warnings"][0]
    assert (
        result("resume", "run") == short
        and result("resume", "run", "--max-steps", 5)["steps"] > short["steps"]
    )
    longer, direct = result("resume", "run", "--max-steps", 5000), result(*words)
    assert longer["converged"] and not longer["warnings"]
    assert np.allclose(
        *([start["energy"] for start in run["starts"]] for run in (longer, direct)),
        atol=1e-12,
        rtol=0,
    )


@pytest.mark.parametrize("engines", [("torch", "compiled"), ("compiled", "torch")], ids=str)
@pytest.mark.parametrize("shape", [["--width", 9], ["--width", 2, "--bond", 3]], ids=str)
def test_a_quench_goes_on_under_the_other_engine(engines, shape, result, device):
    if device != "cpu":
        pytest.skip("the compiled engine runs on the CPU")
    job = ["quench", "--from", "ising(h=1.5)", "--model", "ising(h=1) + 0.2*XY", *shape]
    whole = result(*job, "--time", 0.2, "--engine", engines[0])
    result(*job, "--time", 0.1, "--engine", engines[0], "--out", "run")
    resumed = result("resume", "run", "--time", 0.2, "--engine", engines[1])
    assert resumed["rate"] == pytest.approx(whole["rate"], abs=1e-8)
