"""The entry point: parse, run one command, and turn errors into one line and an exit code."""

import argparse
import contextlib
import contextvars
import gc
import io
import json
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, TextIO

from torchcps.cli import (
    compare,
    ground,
    measure,
    plot,
    quench,
    resume,
    run,
    scaling,
    scan,
    spectrum,
    thermal,
)
from torchcps.cli.parsing import Parser, join_dashed_values
from torchcps.cli.printing import Result
from torchcps.errors import ConvergenceError, InputError, StorageError
from torchcps.runs.listener import LISTENER
from torchcps.runs.settings import limits
from torchcps.runs.signals import Interrupted
from torchcps.version import __version__

# Each module has add_arguments and execute. Its docstring is its help. One whose name can stand
# under "command" in a result also has summary and cautions.
COMMANDS = {
    "ground": ground,
    "quench": quench,
    "spectrum": spectrum,
    "thermal": thermal,
    "resume": resume,
    "measure": measure,
    "compare": compare,
    "scan": scan,
    "scaling": scaling,
    "plot": plot,
    "run": run,
}

EPILOG = (
    "Operators are text, summed over all sites: "
    '"-ZZ + 0.5*X", "SxSx + SySy + Sz**2", "Z*Z[3]", "cos(3*t)*X".\n'
    "Named models: ising(h), xy(gamma, h), heisenberg(), xxz(delta), j1j2(J2), "
    "bilinear_biquadratic(theta),\n"
    "power_law_ising(h, alpha, range), rydberg(omega, delta, range), hubbard(U), t_j(J), t_v(V),\n"
    "kitaev(mu), bose_hubbard(U).\n"
    "On a lattice, ZZ runs over all nearest bonds. Also: Z*Z[1,1], legs(ZZ), rungs(ZZ).\n"
    "Exit codes: 0 done, 1 a solver, the disk or a cluster failed, 2 bad input, "
    "128 + n stopped by signal n."
)


def build_parser() -> Parser:
    layout: dict[str, Any] = {
        "epilog": EPILOG,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
    parser = Parser(
        prog="torchcps",
        description="Ground states, quenches, spectra and thermal states of lattice models.",
        **layout,
    )
    parser.add_argument("--version", action="version", version=f"torchcps {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        description = module.__doc__ or ""
        first_line = description.partition("\n")[0]
        command = commands.add_parser(name, help=first_line, description=description, **layout)
        module.add_arguments(command)
        command.add_argument(
            "--json",
            action="store_true",
            help="print one JSON object, and nothing else, on standard output",
        )
    return parser


def _parse(words: Sequence[str]) -> argparse.Namespace:
    limits.require_few_words(words)
    options = build_parser().parse_args(join_dashed_values(words))
    for name, value in vars(options).items():
        limits.require_modest(name, value)
    return options


def _execute(options: argparse.Namespace) -> None:
    """Standard output is kept for the result alone. People get it before its picture is drawn."""
    output, is_shown = sys.stdout, False

    def show(result: Result) -> None:
        nonlocal is_shown
        is_shown = True
        _report(result, options.json, output)

    if sys.stderr.isatty():
        print("torchcps: loading PyTorch ...", file=sys.stderr, flush=True)
    context = contextvars.copy_context()
    if not options.json:  # a program that reads the object may expect the picture to be there
        context.run(LISTENER.set, show)
    with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        result = context.run(COMMANDS[options.command].execute, options)
    if not is_shown:
        show(result)


def _report(result: Result, as_json: bool, output: TextIO) -> None:
    module = COMMANDS[result["command"]]  # `resume` and `run` give the result of another command
    try:
        print(
            json.dumps(result, allow_nan=False) if as_json else module.summary(result), file=output
        )
        for caution in module.cautions(result):
            print(f"warning: {caution}", file=sys.stderr if as_json else output)
        output.flush()
    except BrokenPipeError:  # as after `| head`, which must not cost the picture
        os.dup2(os.open(os.devnull, os.O_WRONLY), output.fileno())


def console() -> int:
    """`main` in a process of its own, which need not search its libraries for garbage."""
    gc.set_threshold(100_000)
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    # A summary repeats the user's text, whose characters the terminal may not have.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = _parse(sys.argv[1:] if arguments is None else arguments)
        _execute(options)
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except (ConvergenceError, StorageError, MemoryError) as error:
        return _fail(f"error: {str(error) or 'Out of memory.'}", 1)
    except RuntimeError as error:
        from torchcps.linalg.devices import is_out_of_memory

        if not is_out_of_memory(error):
            raise
        return _fail("error: Out of memory. Use a smaller size.", 1)
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except ConnectionError as error:
        return _fail(f"error: {error}", 1)
    except Interrupted as stop:
        return _fail(str(stop), stop.exit_code)
    except KeyboardInterrupt:
        return _fail("Stopped by SIGINT.", 130)
    return 0


def _fail(message: str, code: int) -> int:
    print(f"torchcps: {message}", file=sys.stderr)
    return code
