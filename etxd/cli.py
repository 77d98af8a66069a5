"""The `etxd` command."""

import argparse
import gc
import importlib
import sys
from collections.abc import Sequence

from etxd import __version__
from etxd.commands.console import run_command

# Each module has `register(subparsers)`, and imports what is heavy only when its command runs.
COMMAND_MODULES = (
    "etxd.commands.run",
    "etxd.commands.watch",
    "etxd.commands.fleet",
    "etxd.commands.reserve",
    "etxd.commands.doctor",
    "etxd.commands.setup",
    "etxd.capture.command",
)


def build_parser(modules: Sequence[str] = COMMAND_MODULES) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="etxd",
        description="Route a wireless mesh on demand, by the quality of its links (AODV-ETX).",
        epilog="Start with `etxd run mesh0`. `etxd COMMAND --help` explains a command.",
    )
    parser.add_argument("--version", action="version", version=f"etxd {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in modules:
        importlib.import_module(name).register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] != ["run"]:
        return run_command("etxd", build_parser(), words or ["--help"])
    # The daemon keeps what it imports for years. So it loads no other command, and looks for no
    # garbage until it has started.
    gc.disable()
    try:
        return run_command("etxd", build_parser(COMMAND_MODULES[:1]), words)
    finally:
        gc.enable()
