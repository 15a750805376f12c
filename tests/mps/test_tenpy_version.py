import pytest

import torchcps as tc


def test_an_old_tenpy_is_named(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("tenpy"), "__version__", "1.0.7")
    with pytest.raises(tc.InputError, match=r"TeNPy 1\.1 or later, and this is 1\.0\.7"):
        tc.to_tenpy(tc.CPS.random(1, seed=0))
