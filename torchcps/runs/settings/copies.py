"""The copies of pulse tables that lie beside a run folder's settings."""

import hashlib
import itertools
import re
from pathlib import Path
from typing import Any

from torchcps.runs.settings.options import Settings
from torchcps.runs.settings.pulses import Tabulated


def tables_of(settings: Settings) -> dict[str, Tabulated]:
    given = (settings.set or {}).items()
    return {name: value for name, value in given if isinstance(value, Tabulated)}


def copy_name(name: str, pulse: Tabulated, hidden: bool) -> str:
    """The digest keeps it apart from the user's own files, and h from H where case is ignored."""
    digest = hashlib.sha256(pulse.encode()).hexdigest()[:8]
    return f"{'.' * hidden}pulse-{re.sub('[^A-Za-z0-9_]', '_', name)[:40]}-{digest}.csv"


def references(settings: Settings, hidden: bool) -> dict[str, Any]:
    """What a settings file holds in place of each table."""
    return {
        name: {"file": copy_name(name, pulse, hidden), "kind": pulse.kind}
        for name, pulse in tables_of(settings).items()
    }


def copy_text(pulse: Tabulated) -> str:
    """Only the two columns that count, with all their digits, in a form with one sense."""
    rows = itertools.zip_longest(*pulse.columns(), fillvalue="")
    heading = f"# From {' '.join(pulse.origin.split())}\ntime,value\n"
    return heading + "".join(f"{time},{value}\n" for time, value in rows)


def holds(file: Path, text: str) -> bool:
    """Whether a file has the rows of this text. Its first line is only a remark."""
    return file.read_bytes().partition(b"\n")[2] == text.encode().partition(b"\n")[2]
