"""Each public name is documented, with an example that runs."""

import doctest
import inspect

import numpy as np
import pytest
import torch

import torchcps as tc


def own_members(cls):
    """The public methods and properties that torchcps defines, and not torch or Lightning."""
    foreign = [base for base in cls.__mro__ if not base.__module__.startswith("torchcps")]
    for name, member in inspect.getmembers(cls):
        is_code = inspect.isroutine(member) or isinstance(member, property)
        if (
            is_code
            and not name.startswith("_")
            and not any(hasattr(base, name) for base in foreign)
        ):
            yield f"{cls.__name__}.{name}", member


DOCUMENTED = {name: getattr(tc, name) for name in tc.__all__}
for public in list(DOCUMENTED.values()):
    if inspect.isclass(public):
        DOCUMENTED |= dict(own_members(public))


@pytest.mark.filterwarnings("ignore:::lightning", "ignore:::tenpy")
@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_public_name_has_a_docstring_whose_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(DOCUMENTED[name])
    assert text and ("." in name or "Example:" in text)
    if inspect.isfunction(DOCUMENTED[name]) and "." not in name:
        assert "Args:" in text and "Returns:" in text
    example = doctest.DocTestParser().get_doctest(
        text, {"tc": tc, "np": np, "torch": torch}, name, "", 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0
