"""The `torchbms` command."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

from torchbms._tensors import on_host
from torchbms._version import __version__
from torchbms.cli import decode, demo, estimate, evaluate, link, simulate, sweep
from torchbms.training.train_arguments import train


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see --help\n")


def _note_once(seen: set[str], message: Warning | str, *_: object) -> None:
    if str(message) not in seen:
        seen.add(str(message))
        print(f"note: {message}", file=sys.stderr)


@on_host()
def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="replace")  # a console may have no κ or é
    parser = _Parser(prog="torchbms", description="Channels and bits from one-bit ADC samples.")
    parser.add_argument("--version", action="version", version=f"torchbms {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for module in (demo, simulate, estimate, evaluate, sweep, decode, link):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    commands.add_parser("train", help="Train an estimator or a receiver from a YAML recipe.")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_note_once, set())
            if arguments[:1] == ["train"]:  # Lightning has its own parser
                return train(arguments[1:])
            options = parser.parse_args(arguments)
            options.run(options)
    except (ValueError, TypeError, OSError, MemoryError) as error:
        print(
            f"torchbms: error: {' '.join(str(error).split()) or 'out of memory'}", file=sys.stderr
        )
        return 2
    except RuntimeError as error:
        if not re.search("can't allocate memory|out of memory|bad_alloc", str(error)):
            raise
        print(
            "torchbms: error: out of memory; use fewer channels, antennas or pilots",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        print("torchbms: interrupted", file=sys.stderr)
        return 130
    return 0
