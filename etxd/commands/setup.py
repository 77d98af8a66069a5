"""The commands that prepare a box: `etxd keygen` and `etxd install-service`."""

import argparse
import sys
from pathlib import Path

from etxd.commands.common import add_command, argument
from etxd.commands.console import Subparsers
from etxd.config import keyfile
from etxd.config.settings import as_interface


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "keygen", keygen, "make a random key for a mesh")
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="a new key file that other users cannot read (default: print the key)",
    )
    parser = add_command(
        subparsers, "install-service", install_service, "install the systemd unit and its settings"
    )
    parser.add_argument(
        "interfaces",
        nargs="*",
        type=argument(as_interface),
        metavar="IFACE",
        help="the interfaces to name in a new configuration file (default: mesh0)",
    )
    parser.add_argument(
        "--root", type=Path, metavar="DIR", help="only write the files, under this folder"
    )


def keygen(args: argparse.Namespace) -> None:
    if args.file is None:
        print(keyfile.new_key())
    else:
        keyfile.write_key_file(args.file, keyfile.new_key())
        print(f"Wrote {args.file}. Copy it to every node, and set key_file.", file=sys.stderr)


def install_service(args: argparse.Namespace) -> None:
    from etxd.commands import install

    for step in install.install_service(args.interfaces, args.root):
        print(step)
    if args.root is None:
        print("To start it now and at every boot: systemctl enable --now etxd")
