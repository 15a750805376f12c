"""Continue a run from its folder.

torchcps resume logs/quench-20260101-120000 --time 8
torchcps resume logs/ground-20260101-120000 --accuracy 1e-9 --budget 600
"""

import argparse
from pathlib import Path

from torchcps.cli.parsing import add_options, given
from torchcps.cli.printing import Result

CHANGES = (
    "time",
    "betas",
    "temperatures",
    "momenta",
    "broadening",
    "accuracy",
    "budget",
    "max_memory",
    "max_steps",
    "device",
    "engine",
    "threads",
    "checkpoint_every",
    "workers",
    "scheduler",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the run folder")
    add_options(parser, CHANGES)


def execute(arguments: argparse.Namespace) -> Result:
    from torchcps.runs.resume import resume_folder  # it imports torch

    return resume_folder(arguments.folder, given(arguments, CHANGES))
