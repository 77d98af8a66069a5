"""The commands that prepare a box: `etxd keygen` and `etxd install-service`."""

import argparse
import sys
from pathlib import Path

from etxd import keys
from etxd.commands.common import add_command
from etxd.console import Subparsers


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "keygen", keygen, "make a random key for a mesh")
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="a new key file that other users cannot read (default: print the key)",
    )


def keygen(args: argparse.Namespace) -> None:
    if args.file is None:
        print(keys.new_key())
    else:
        keys.write_key_file(args.file, keys.new_key())
        print(f"Wrote {args.file}. Copy it to every node, and set key_file.", file=sys.stderr)
