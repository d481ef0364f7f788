"""The ``epsfastrom`` command, a thin layer over the API. Each subcommand has its own module."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import epsfastrom
from epsfastrom import _interrupts
from epsfastrom.cli import build, completeness, console, demo, dither, fit, motions, tie

_USAGE_ERROR = 2
# What a shell reports for a process ended by SIGPIPE.
_OUTPUT_CLOSED = 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        console.error(f"{message} (see {self.prog} --help)")
        self.exit(_USAGE_ERROR)


def make_parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    parser = _Parser(prog="epsfastrom", description=epsfastrom.__doc__)
    parser.add_argument("--version", action="version", version=f"%(prog)s {epsfastrom.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (demo, build, fit, completeness, tie, motions, dither):
        summary = module.__doc__ or ""
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=summary[:1].lower() + summary[1:].rstrip("."),
            description=summary,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.add_argument(
            "--traceback", action="store_true", help="show where an error arose, for a bug report"
        )
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if argv is None:
        # The process is ours. This spares the collector, also at exit, all that was imported.
        gc.freeze()
    try:
        with _interrupts.unwinding():
            return _run(make_parser().parse_args(argv))
    except KeyboardInterrupt:
        with suppress(OSError):  # Ctrl-C has also ended whatever reads a pipe.
            console.error("interrupted")
        return _interrupts.STATUS


def _run(args: argparse.Namespace) -> int:
    try:
        with console.warnings_as_lines():
            return int(args.run(args))
    except BrokenPipeError:
        # Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _OUTPUT_CLOSED
    except Exception as error:
        _interrupts.check()
        if args.traceback:
            raise
        console.error(console.describe(error))
        return 1
