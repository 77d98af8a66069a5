"""`etxlab ui`: the workbench in the browser."""

import argparse
import asyncio
import signal
import sys
import threading
import webbrowser
from pathlib import Path
from typing import Any

from etxd.control.client import ask
from etxlab.scenarios.load import load_scenario

DEFAULT_PORT = 8654
MAX_PORT = 65535
NEWEST = 0
FOLLOW_HELP = "watch the network that an `etxlab run` has up; default: the newest"


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "ui",
        help="watch the protocol work, in the browser",
        description="Serve the workbench on this computer: a simulated mesh to play with, "
        "or a view of real daemons.",
    )
    first = parser.add_mutually_exclusive_group().add_argument
    first("scenario", nargs="?", metavar="SCENARIO", help="default: a guided example")
    first("--follow", nargs="?", type=int, const=NEWEST, metavar="PID", help=FOLLOW_HELP)
    first("--attach", nargs="+", type=Path, metavar="SOCKET", help="watch these control sockets")
    add = parser.add_argument
    add("--port", type=_port, default=DEFAULT_PORT, metavar="N", help="default: 8654; 0 for any")
    add("--no-browser", action="store_true", help="only print the address")
    parser.set_defaults(handler=lambda args: asyncio.run(_serve(args)))


def _port(text: str) -> int:
    if not (text.isdecimal() and len(text) < 6 and int(text) <= MAX_PORT):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 0 to {MAX_PORT}")
    return int(text)


async def _serve(args: argparse.Namespace) -> int:
    # These need the extra `lab`, which `etxlab --help` does not.
    from etxlab.ui.server import serving
    from etxlab.ui.workbench import Workbench

    bench = Workbench()
    if args.scenario:
        bench.open(load_scenario(args.scenario))
    elif args.follow is not None:
        bench.follow(args.follow or None)
    elif args.attach:
        for socket in args.attach:
            ask(socket, "status")  # a wrong path is better told now than shown as a silent node
        bench.attach(args.attach)
    stopped = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    async with serving(bench, args.port) as addresses:
        print(addresses.page, flush=True)
        print("The workbench is at that address. Ctrl-C stops it.", file=sys.stderr)
        if not args.no_browser:  # some browsers do not return until they are closed
            threading.Thread(target=webbrowser.open, args=[addresses.once], daemon=True).start()
        await stopped.wait()
    return 0
