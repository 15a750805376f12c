"""Hooks for MkDocs: the pages of the reference, and formulas as MathML, which needs no script."""

import argparse
import html
import inspect
import re

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import torchcps as tc
from torchcps.cli.main import COMMANDS, build_parser

FORMULA = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](?=</\2>)', re.DOTALL)
NAMES = sorted(tc.__all__, key=lambda name: (name[0].isupper(), name))


def is_public(cls, name):
    """Whether torchcps documents this member for its users."""
    owner = next(base for base in cls.__mro__ if name in vars(base))
    if name.startswith("_") or not owner.__module__.startswith("torchcps"):
        return False
    member = inspect.getattr_static(cls, name)
    is_code = inspect.isroutine(member) or isinstance(member, property)
    text = " ".join((getattr(cls, name).__doc__ or "").lower().split())
    return is_code and bool(text) and "package's own use" not in text


def entry_of(name):
    value = getattr(tc, name)
    members = [one for one in dir(value) if is_public(value, one)] if inspect.isclass(value) else []
    return f"::: torchcps.{name}\n    options:\n      members: {members}\n"


def command_page(name):
    (commands,) = (one for one in build_parser()._actions if isinstance(one.choices, dict))
    parser = commands.choices[name]
    lines = inspect.cleandoc(parser.description).splitlines()
    shown = ("    " + one.strip() if one.strip().startswith("torchcps ") else one for one in lines)
    rows = ["| flag | meaning |", "|---|---|"]
    for action in parser._actions[1:]:
        if action.help != argparse.SUPPRESS:
            value = "" if action.nargs == 0 else action.metavar or action.dest.upper()
            meaning = re.sub(
                r"([*|\[])", r"\\\1", html.escape(action.help.replace("%%", "%"), False)
            )
            rows.append(
                f"| `{' '.join([*action.option_strings[:1], value]).strip()}` | {meaning} |"
            )
    files = "[Commands and their files](../files.md) has the JSON keys and the exit codes."
    return "\n".join([f"# torchcps {name}", "", *shown, "", *rows, "", files, ""])


def on_config(config):
    (reference,) = (section["Reference"] for section in config.nav if "Reference" in section)
    reference += [
        {"Python": [{name: f"reference/python/{page_of(name)}.md"} for name in NAMES]},
        {"Commands": [{name: f"reference/commands/{name}.md"} for name in COMMANDS]},
    ]


def page_of(name):
    """Some file systems cannot tell Thermal from thermal."""
    return f"{name}-class" if name != name.lower() and name.lower() in NAMES else name


def on_files(files, config):
    pages = {f"python/{page_of(name)}": entry_of(name) for name in NAMES}
    pages |= {f"commands/{name}": command_page(name) for name in COMMANDS}
    for path, text in pages.items():
        files.append(File.generated(config, f"reference/{path}.md", content=text))
    return files


def on_page_content(content, **_):
    def as_mathml(match):
        display = "block" if match[2] == "div" else "inline"
        return match[1] + convert(html.unescape(match[3]).strip(), display=display)

    return FORMULA.sub(as_mathml, content)
