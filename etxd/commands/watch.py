"""The commands that ask a running daemon."""

import argparse
import json
import sys
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Any

from etxd.commands.common import add_query, argument, control_socket, print_json
from etxd.commands.console import Subparsers
from etxd.commands.naming import address_of_node, as_node, with_names
from etxd.control import client, display, netjson
from etxd.errors import UserError
from etxd.tables import printable


def register(subparsers: Subparsers) -> None:
    add_query(subparsers, "status", status, "show the node's state and counters")
    parser = add_query(
        subparsers, "neighbors", neighbors, "list the links and their ETX", aliases=["neighbours"]
    )
    parser.add_argument("--netjson", action="store_true", help="print a NetJSON NetworkGraph")
    parser.add_argument("--at", type=argument(as_node), metavar="NODE", help="ask another node")
    parser = add_query(subparsers, "routes", routes, "list the routes that the node holds")
    parser.add_argument("--netjson", action="store_true", help="print NetJSON NetworkRoutes")
    add_query(subparsers, "networks", networks, "list the announced networks and their owners")
    add_query(subparsers, "groups", groups, "list the multicast groups and their members")
    add_query(subparsers, "monitor", monitor, "print events as they happen, until Ctrl-C")
    for name, handler, summary in (
        ("discover", discover, "find a route to an address"),
        ("trace", trace, "show each hop on the way to an address, with its ETX"),
    ):
        add_query(subparsers, name, handler, summary).add_argument(
            "address",
            metavar="ADDRESS",
            type=argument(as_node),
            help="a node's address or name, or a host in an announced network",
        )
    add_query(subparsers, "reload", reload, "have the daemon read its settings and keys again")


def _ask(args: argparse.Namespace, request: str, **arguments: object) -> Any:
    return client.ask(control_socket(args), request, **arguments)


def _show(
    args: argparse.Namespace, report: Any, text: Callable[[Any], str], empty: str = ""
) -> None:
    if args.json:
        print_json(report)
        return
    print(text(with_names(args, report)))
    if not report:
        print(empty, file=sys.stderr)


def status(args: argparse.Namespace) -> None:
    _show(args, _ask(args, "status"), display.status)


def neighbors(args: argparse.Namespace) -> None:
    at = args.at and address_of_node(args, args.at)
    report = _ask(args, "links_at", address=at) if at else _ask(args, "neighbors")
    if args.netjson:
        there = {"address": at, "interfaces": []} if at else {}
        print_json(netjson.network_graph(_ask(args, "status") | there, report))
    else:
        empty = "No neighbor is heard. `etxd status` shows what was dropped."
        _show(args, report, display.neighbors, empty)


def routes(args: argparse.Namespace) -> None:
    report = _ask(args, "routes")
    if args.netjson:
        print_json(netjson.network_routes(_ask(args, "status"), report))
    else:
        empty = "No route is held now: one is found when a packet needs it."
        _show(args, report, display.routes, empty)


def networks(args: argparse.Namespace) -> None:
    empty = "No network is known. A node offers one with `announce` or `redistribute`."
    report, down = _ask(args, "networks"), set()
    if not all(each["own"] for each in report):
        with suppress(UserError):  # a baseline has no roll call
            down = {each["address"] for each in _ask(args, "census") if not each["reachable"]}
    lost = dict.fromkeys(("next_hop", "interface", "hops", "cost")) | {"state": "down"}
    report = [each | lost if each["owner"] in down else each for each in report]
    _show(args, report, display.networks, empty)


def groups(args: argparse.Namespace) -> None:
    empty = "No group has a member. `multicast` names the groups to carry."
    _show(args, _ask(args, "groups"), display.groups, empty)


def discover(args: argparse.Namespace) -> None:
    route = _ask(args, "discover", address=address_of_node(args, args.address))
    _show(args, route, lambda route: display.routes([route]))


def trace(args: argparse.Namespace) -> None:
    report = _ask(args, "trace", address=address_of_node(args, args.address))
    if args.json:
        print_json(report)
    elif report["hops"]:
        print(display.trace(with_names(args, report)))
    if not report["complete"]:
        if not report["hops"]:
            raise UserError(f"found no route to {args.address}, or the trace was lost; try again")
        last = report["hops"][-1]["address"]
        raise UserError(f"the way to {args.address} ends at {last}; look at that node's routes")


def monitor(args: argparse.Namespace) -> None:
    try:
        for event in client.events(control_socket(args)):
            if args.json:
                print(json.dumps(event), flush=True)
            else:
                time = datetime.fromtimestamp(event["time"]).time().isoformat("milliseconds")
                print(time, printable(event["text"]), flush=True)
    except KeyboardInterrupt:  # the usual way to end it
        return
    raise UserError("the daemon has stopped")


def reload(args: argparse.Namespace) -> None:
    report = _ask(args, "reload")
    if args.json:
        print_json(report)
    else:
        print(f"Reloaded. Changed: {', '.join(report['changed']) or 'nothing'}.")
