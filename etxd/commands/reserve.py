"""`etxd reserve add`, `list` and `remove`."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from etxd.commands.common import add_query, argument, control_socket, print_json
from etxd.commands.console import Subparsers
from etxd.commands.naming import address_of_node, as_node, with_names
from etxd.config.bandwidth import as_dscp, as_port, as_priority
from etxd.config.settings import as_address
from etxd.config.textfile import as_choice, as_rate
from etxd.config.units import format_rate
from etxd.control import client
from etxd.errors import UserError
from etxd.protocol.reservations.model import PROTOCOLS
from etxd.tables import format_table

HEADINGS = ("ID", "STATE", "PROTOCOL", "FROM", "", "TO", "RATE", "PRIORITY", "DSCP", "PATH")


def register(subparsers: Subparsers) -> None:
    summary = "reserve bandwidth for a flow, and steer other traffic away (needs --metric ett)"
    group = subparsers.add_parser("reserve", help=summary, description=f"R{summary[1:]}.")
    commands = group.add_subparsers(title="commands", metavar="COMMAND", required=True)
    parser = add_query(commands, "add", add, "reserve a path for a flow that starts at this node")

    def flag(
        name: str, metavar: str, convert: Callable[[Any], Any], text: str, **more: Any
    ) -> None:
        parser.add_argument(name, metavar=metavar, type=argument(convert), help=text, **more)

    protocol = partial(as_choice, choices=PROTOCOLS)
    flag("--to", "NODE", as_node, "the node at which the flow ends", required=True)
    flag("--protocol", "udp|tcp", protocol, "the flow's protocol", required=True)
    flag("--port", "N", as_port, "the port at the destination", required=True)
    flag("--rate", "RATE", as_rate, "the bandwidth to reserve, such as 5mbit", required=True)
    flag("--from", "ADDRESS", as_address, "the source, if this node has several addresses")
    flag("--source-port", "N", as_port, "the port at the source (default: any)")
    parser.add_argument("--both-ways", action="store_true", help="reserve the way back as well")
    flag("--priority", "N", as_priority, "0 to 255; a higher displaces a lower (default: 0)")
    flag("--dscp", "DSCP", as_dscp, "mark the packets with a number, or a name such as AF41")
    add_query(commands, "list", show, "list the reservations that start, pass or end here")
    parser = add_query(commands, "remove", remove, "release a reservation")
    parser.add_argument(
        "id", metavar="ID", type=argument(_as_id), help="as `reserve list` shows it"
    )


def _as_id(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise ValueError(f"must be a number from `etxd reserve list`, not {text[:40]!r}")
    return int(text)


def add(args: argparse.Namespace) -> None:
    keys = ("protocol", "port", "source_port", "both_ways", "priority", "dscp")
    asked = {key: getattr(args, key) for key in keys if getattr(args, key) is not None}
    ends = (key for key in ("to", "from") if getattr(args, key))
    asked |= {key: address_of_node(args, getattr(args, key)) for key in ends}
    asked["rate"] = f"{args.rate}bit"
    report = client.ask(control_socket(args), "reserve", reservation=asked)
    if args.json:
        print_json(report)
    if report["state"] != "confirmed":
        raise UserError(f"{report['state']}: {report['reason'] or 'it was removed meanwhile'}")
    if not args.json:
        print(f"Reservation {report['id']} is confirmed: {' > '.join(report['path'])}")


def show(args: argparse.Namespace) -> None:
    reports = client.ask(control_socket(args), "reservations")
    if args.json:
        print_json(reports)
        return
    print(format_table(HEADINGS, map(_row, with_names(args, reports, ("path",)))))
    if not reports:
        print("No reservation starts, passes or ends here.", file=sys.stderr)


def _row(report: dict[str, Any]) -> tuple[object, ...]:
    return (
        report["id"],
        report["state"],
        report["protocol"],
        f"{report['source']}:{report['source_port'] or '*'}",
        "<>" if report["both_ways"] else ">",
        f"{report['destination']}:{report['port']}",
        format_rate(report["rate_bps"]),
        report["priority"],
        report["dscp"],
        " > ".join(report["path"]) or report["reason"],
    )


def remove(args: argparse.Namespace) -> None:
    report = client.ask(control_socket(args), "release", id=args.id)
    if args.json:
        print_json(report)
    else:
        print(f"Reservation {args.id} is released.")
