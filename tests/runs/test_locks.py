"""Holding a folder on a file system without flock."""

import errno
import fcntl
import os
import subprocess
import sys

import pytest

import torchcps as tc
from tests.runs.processes import ROOT
from torchcps.runs.locks import locked

HOLDER = """
import errno, fcntl, pathlib, sys
from torchcps.runs.locks import locked

def flock(*arguments):
    raise OSError(errno.ENOSYS, "Function not implemented")

fcntl.flock = flock
with locked(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], autouse=True)
def no_flock(request, monkeypatch):
    def flock(*arguments):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)


def test_a_living_holder_blocks_and_a_killed_one_does_not(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], cwd=ROOT, **pipes) as holder:
        assert holder.stdout.readline() == "held\n"
        with pytest.raises(tc.InputError, match="Another process"), locked(tmp_path):
            pass
        holder.kill()
    assert len(list(tmp_path.glob(".writer*"))) == 1
    with locked(tmp_path), pytest.raises(tc.InputError, match="Another process"), locked(tmp_path):
        pass
    assert not list(tmp_path.glob(".writer*"))


def test_a_job_requeued_on_another_node_goes_on_with_a_warning(tmp_path):
    (tmp_path / ".writer-12-1700000000-node-7").touch()
    with pytest.warns(RuntimeWarning, match="process 12 on node-7"), locked(tmp_path):
        assert len(list(tmp_path.glob(".writer*"))) == 1
