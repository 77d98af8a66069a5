"""Run a command so that whatever goes wrong reaches the user as one line."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import TypeAlias

from etxd.control.log import stderr_is_journal
from etxd.errors import UserError
from etxd.tables import printable

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

JOURNAL_ERROR = "<3>"


def run_command(program: str, parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> int:
    """Call the `handler` that the arguments select, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal need not speak UTF-8
    try:
        try:
            args = parser.parse_args(argv)
            return int(args.handler(args) or 0)
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        _abandon_stdout()
        return 128 + signal.SIGPIPE
    except UserError as error:
        problem = str(error)
    except OSError as error:
        _abandon_stdout()
        problem = ": ".join(str(part) for part in (error.filename, error.strerror or error) if part)
    level = JOURNAL_ERROR if stderr_is_journal() else ""
    print(f"{level}{program}: {printable(problem)}", file=sys.stderr)
    return 1


def _abandon_stdout() -> None:
    """Output that cannot be written would fail again as Python exits, and noisily."""
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
