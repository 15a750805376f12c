"""An extension of Griffe, which reads the docstrings for the reference."""

import re

import griffe

SHARED = re.compile(r"^    ([\w*]+(?:, [\w*]+)+):", re.MULTILINE)


class HouseStyle(griffe.Extension):
    """An example is code, and several arguments may share one line."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
            obj.docstring.value = SHARED.sub(
                lambda names: f"    {names[1].replace(' ', chr(160))}:", text
            )
