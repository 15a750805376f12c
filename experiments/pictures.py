"""Redraw the pictures of the tutorials from their own code: python -m experiments.pictures"""

import contextlib
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"

if __name__ == "__main__":
    for page in sorted((DOCS / "tutorials").glob("*.md")):
        with contextlib.chdir(DOCS / "images"):
            exec(
                "\n".join(
                    re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
                ),
                {},
            )
