"""Continue a run from its folder.

torchcps resume logs/quench-20260101-120000 --time 8
torchcps resume logs/ground-20260101-120000 --max-steps 20000
"""

import argparse
from pathlib import Path

from torchcps.cli.parsing import add_options, given
from torchcps.cli.printing import Result
from torchcps.runs.dispatch import resume_folder

CHANGES = ("time", "max_steps", "device", "threads", "checkpoint_every", "workers", "scheduler")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the run folder")
    add_options(parser, CHANGES)


def execute(arguments: argparse.Namespace) -> Result:
    return resume_folder(arguments.folder, given(arguments, CHANGES))
