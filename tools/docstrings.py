"""An extension of Griffe, which reads the docstrings for the reference."""

import re

import griffe

SHARED = re.compile(r"^    ([\w*]+(?:, [\w*]+)+):", re.MULTILINE)
ATTRIBUTES = re.compile(r"^Attributes:\n((?:    .*\n?)+)", re.MULTILINE)


def as_a_list(section):
    """Griffe would give an attribute that has no annotation the type of the one before it."""
    return "**Attributes:**\n\n" + re.sub(r"(?m)^    (\w[\w, ]*):", r"- `\1`:", section[1])


class HouseStyle(griffe.Extension):
    """An example is code, and several arguments may share one line."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = ATTRIBUTES.sub(as_a_list, obj.docstring.value)
            text = SHARED.sub(lambda names: f"    {names[1].replace(' ', chr(160))}:", text)
            obj.docstring.value = text.replace("\nExample:\n", "\nExamples:\n")
