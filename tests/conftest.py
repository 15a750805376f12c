import json
import os

import pytest
import torch

from torchcps.algorithms.budget import Clock
from torchcps.cli.main import main


def pytest_addoption(parser):
    parser.addoption(
        "--device", default="cpu", choices=["cpu", "cuda"], help="run the suite on this device"
    )


def pytest_configure(config):
    # Small tensors gain nothing from threads, and results repeat bit for bit only at one count.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"
    # Only counted work ends a run, however slow the machine. The tests of the clock set their own.
    Clock._readings = staticmethod(lambda: (0.0, 0.0, 0.0))
    if config.getoption("--device") == "cpu":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    elif torch.cuda.is_available():
        torch.set_default_device("cuda")
    else:
        raise pytest.UsageError("--device cuda: PyTorch sees no CUDA device.")


@pytest.fixture
def device(request):
    return request.config.getoption("--device")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in an empty folder. Gives (exit code, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def result(command):
    """Runs a command that must succeed, and gives its JSON object."""

    def run(*words):
        code, out, err = command(*words, "--json")
        assert code == 0, err
        return json.loads(out)

    return run
