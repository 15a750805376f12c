"""Print the public interface of the installed torchcps, which each release keeps as a sample.

python -m tests.data.write_interface > tests/data/vN/interface.json
"""

import contextlib
import inspect
import io
import json
import re

import torchcps as tc
from torchcps.cli.main import COMMANDS, main


def _parameters(function):
    """Each with whether it may be given by position, and whether it must be given."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception
        return []
    return [[p.name, p.kind is not p.KEYWORD_ONLY, p.default is p.empty] for p in parameters]


def _members(kind):
    for name in dir(kind):
        home = next(base for base in kind.__mro__ if name in vars(base)).__module__
        is_own = "package's own use" in (inspect.getdoc(getattr(kind, name)) or "")
        if home.startswith("torchcps") and not (name.startswith("_") or is_own):
            yield name


def interface():
    callables = {}
    for name in tc.__all__:
        public = getattr(tc, name)
        callables[name] = _parameters(public)
        for member in _members(public) if inspect.isclass(public) else ():
            value = getattr(public, member)
            callables[f"{name}.{member}"] = _parameters(value) if callable(value) else []
    flags = {}
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([command, "--help"])
        flags[command] = sorted(set(re.findall(r"(?m)^  (?:-\w, )?(--[a-z-]+)", text.getvalue())))
    return {"callables": callables, "flags": flags}


if __name__ == "__main__":
    print(json.dumps(interface()))
