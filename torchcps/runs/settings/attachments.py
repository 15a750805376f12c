"""Positions and Pulser's sequences, which settings name as files and then hold as text.

So they travel to workers and into checkpoints. Torch is imported only where there is one.
"""

import json
import os
from pathlib import Path
from typing import Any

from torchcps.decoding import encoding_of, first_bytes
from torchcps.errors import InputError
from torchcps.runs.settings import values

MAX_SEQUENCE = 2**23  # bytes, so that a settings file can hold it


def lattice(value: Any, folder: Path = Path()) -> str:
    """Positions may also be a table, or a list of rows."""
    if hasattr(value, "tolist") or isinstance(value, list | tuple):
        rows = [[values.number(x) for x in values.items(row)] for row in values.items(value)]
        value = f"Positions({rows})"
    written = values.text(value)
    if not ("." in written or written.lower().startswith("positions")):
        return written
    from torchcps.models.positions import read_positions

    positions = read_positions(written, folder)
    return written if positions is None else repr(positions)


def sequence(value: Any, folder: Path = Path()) -> str:
    written = values.text(getattr(value, "to_abstract_repr", lambda: value)())
    try:
        if not written.startswith("{"):
            raw = first_bytes(folder / os.path.expanduser(written), MAX_SEQUENCE + 1)
            if len(raw) > MAX_SEQUENCE:
                raise InputError(f"the file is larger than the limit of {MAX_SEQUENCE} bytes")
            written = raw.decode(encoding_of(raw))
        return json.dumps(json.loads(written), separators=(",", ":"))
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"it is not the JSON of Sequence.to_abstract_repr: {error}") from None


def sequence_defaults(text: str, with_modulation: bool) -> dict[str, Any]:
    """It runs to its end from the atoms' ground state, and reports their occupations."""
    from torchcps.interop.pulser.sequence import from_pulser

    duration = from_pulser(text, with_modulation=with_modulation).duration
    return {"time": duration, "state": "down", "observe": ["profile((1+Z)/2)"]}
