"""The `etxlab` command. Each module of `etxlab.commands` adds its own subcommand."""

import argparse
import importlib
import pkgutil
import sys
from collections.abc import Sequence

from etxd import __version__
from etxd.commands.console import run_command
from etxlab import commands

EXTRA_OF_MODULE = {
    **dict.fromkeys(("aiohttp", "matplotlib", "simpy", "tomli_w", "tqdm"), "lab"),
    **dict.fromkeys(("dask", "distributed"), "dask"),
    "scapy": "capture",
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="etxlab",
        description="Run etxd on emulated and simulated meshes.",
        epilog="Start with: etxlab run paper-grid --medium sim",
    )
    parser.add_argument("--version", action="version", version=f"etxlab {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    try:
        return run_command("etxlab", build_parser(), argv)
    except ModuleNotFoundError as error:
        module = (error.name or "").partition(".")[0]
        if module not in EXTRA_OF_MODULE:
            raise
        remedy = f"install etxd with its extra `{EXTRA_OF_MODULE[module]}`"
        print(f"etxlab: this needs the Python package {module}; {remedy}", file=sys.stderr)
        return 1
