"""The commands that ask the whole mesh: `etxd nodes` and `etxd map`."""

import argparse
import sys
from pathlib import Path

from etxd.commands.common import add_query, control_socket, print_json
from etxd.commands.console import Subparsers
from etxd.control import client, display, meshmap, netjson
from etxd.errors import UserError


def register(subparsers: Subparsers) -> None:
    parser = add_query(subparsers, "nodes", nodes, "list every node, and whether it is reachable")
    parser.add_argument("--hosts", action="store_true", help="print a hosts file")
    parser = add_query(subparsers, "map", mesh_map, "list the whole mesh's links, the worst first")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--netjson", action="store_true", help="print a NetJSON NetworkGraph")
    form.add_argument("--html", type=Path, metavar="FILE", help="draw the mesh on one page")


def nodes(args: argparse.Namespace) -> None:
    census = client.ask(control_socket(args), "census")
    if args.hosts:
        print(meshmap.hosts_file(census), end="")
    elif args.json:
        print_json([{key: node[key] for key in meshmap.NODE_KEYS} for node in census])
    else:
        print(display.nodes(census))


def mesh_map(args: argparse.Namespace) -> None:
    census = client.ask(control_socket(args), "census")
    links = meshmap.links(census)
    if args.html:
        from etxd.capture.presentation.mesh_page import render

        try:
            args.html.write_text(render(census, links), "utf-8")
        except OSError as error:
            raise UserError(f"cannot write {args.html}: {error.strerror}") from None
    elif args.netjson:
        print_json(netjson.mesh_graph(client.ask(control_socket(args), "status"), census, links))
    elif args.json:
        print_json(links)
    else:
        print(display.links(links))
    if down := sum(not node["reachable"] for node in census):
        print(f"{down} of {len(census)} nodes did not answer: see `etxd nodes`.", file=sys.stderr)
