"""Run the commands that the tutorials and the how-to pages show: python -m experiments.examples"""

import contextlib
import re
import shlex
import sys
import tempfile
from pathlib import Path

from torchcps.cli.main import main

DOCS = Path(__file__).resolve().parents[1] / "docs"

if __name__ == "__main__":
    failed = []
    for page in sorted(DOCS.glob("[th]*/*.md")):
        lines = re.findall(r"^ +torchcps (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            failed += [line for line in lines if " DIR" not in line and main(shlex.split(line))]
    sys.exit("\n".join(["These failed:", *failed]) if failed else 0)
