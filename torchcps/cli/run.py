"""Run a settings file, whose keys are the names of the flags.

The file also names the command, as in "command: quench". A run folder's settings.yaml reproduces
that run.

  torchcps run quench.yaml
"""

import argparse
from pathlib import Path

from torchcps.cli.parsing import add_options, given
from torchcps.cli.printing import Result
from torchcps.runs.commands import run_command
from torchcps.runs.settings.checks import with_changes
from torchcps.runs.settings.file import read_settings
from torchcps.runs.settings.options import PLACEMENT


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE.yaml", help="the settings")
    add_options(parser, PLACEMENT)


def execute(arguments: argparse.Namespace) -> Result:
    settings = read_settings(arguments.file)
    return run_command(with_changes(settings, given(arguments, PLACEMENT)))
