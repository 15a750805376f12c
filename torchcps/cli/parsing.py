"""Flags from the table of options, with errors that name the cause."""

import argparse
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from torchcps.errors import InputError, suggestion
from torchcps.runs import values
from torchcps.runs.options import OPTIONS, options_of
from torchcps.runs.settings import Settings, make_settings


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            word = unknown[0].partition("=")[0]
            hint = (
                suggestion(word, self._option_string_actions)
                if word.startswith("--")
                else " Put quotes around text with spaces."
            )
            self.error(f"unknown argument '{word}'.{hint}")
        return options, unknown

    def error(self, message: str) -> NoReturn:
        raise InputError(
            f"{message}{'' if message.endswith(('.', '?')) else '.'} See '{self.prog} --help'."
        )


def join_dashed_values(arguments: Sequence[str]) -> list[str]:
    """Turn `--model -ZZ` into `--model=-ZZ`, which argparse would otherwise take for two flags."""
    joined: list[str] = []
    for word in arguments:
        after_flag = joined and joined[-1].startswith("--") and "=" not in joined[-1]
        if (
            after_flag
            and word.startswith("-")
            and not word.startswith("--")
            and (word != "-h" or joined[-1] == "--model")
        ):
            joined[-1] += "=" + word
        else:
            joined.append(word)
    return joined


def add_options(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    for option in (OPTIONS[name] for name in names):
        text = option.help + (
            "" if option.default is None else f" (default: {str(option.default).lower()})"
        )
        if option.parse is values.switch:
            parser.add_argument(option.flag, action=argparse.BooleanOptionalAction, help=text)
        else:
            parser.add_argument(
                option.flag,
                metavar=option.metavar,
                action="append" if option.repeats else "store",
                help=text,
            )


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {
        name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None
    }


def settings_of(arguments: argparse.Namespace) -> Settings:
    return make_settings(arguments.command, given(arguments, options_of(arguments.command)))
