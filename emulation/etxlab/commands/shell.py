"""`etxlab shell`: a shell, or one command, in a node of a network that is up."""

import argparse
from typing import Any

from etxd.errors import UserError


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "shell",
        help="open a shell in a node of a running network",
        description="Open a shell, or run one command, in a node of a network that is up.",
        epilog="example: etxlab shell 24 ping -c 3 10.0.0.1",
    )
    parser.add_argument(
        "--pid", type=int, help="the etxlab process whose network is meant, if several are up"
    )
    parser.add_argument("node", metavar="NODE", help="the node's name in the scenario")
    parser.add_argument(
        "program", metavar="COMMAND", nargs=argparse.REMAINDER, help="run this instead of a shell"
    ).required = False
    parser.set_defaults(handler=_open)


def _open(args: argparse.Namespace) -> int:
    from etxlab.live import registry
    from etxlab.live.network import require

    require()
    networks = [network for network in registry.running() if args.pid in (None, network.pid)]
    if not networks:
        owner = f" in process {args.pid}" if args.pid else ""
        raise UserError(f"no network is up{owner}; start one with `etxlab run SCENARIO --keep`")
    if len(networks) > 1:
        choices = ", ".join(f"{network.pid} ({network.scenario})" for network in networks)
        raise UserError(f"several networks are up; choose one with --pid: {choices}")
    return registry.open_shell(networks[0], args.node, args.program)
