"""Run a settings file, whose keys are the names of the flags.

The file also names the command, as in "command: quench". A run folder's settings.yaml reproduces
that run. A Pulser sequence runs as it does with quench --sequence.

  torchcps run quench.yaml
  torchcps run sweep.json
"""

import argparse
import re
from pathlib import Path

from torchcps.cli.parsing import add_options, given
from torchcps.cli.printing import Result
from torchcps.decoding import first_bytes
from torchcps.runs.commands import run_command
from torchcps.runs.settings.attachments import MAX_SEQUENCE
from torchcps.runs.settings.checks import make_settings, with_changes
from torchcps.runs.settings.file import read_settings
from torchcps.runs.settings.options import PLACEMENT


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE.yaml", help="the settings")
    add_options(parser, PLACEMENT)


def execute(arguments: argparse.Namespace) -> Result:
    if re.search(rb'"operations"\s*:', first_bytes(arguments.file, MAX_SEQUENCE)):
        settings = make_settings("quench", {"sequence": arguments.file})
    else:
        settings = read_settings(arguments.file)
    return run_command(with_changes(settings, given(arguments, PLACEMENT)))
