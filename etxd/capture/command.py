"""The command lines of `etxd inspect` and `etxd dissector`.

Every `etxd` command loads this module, so the work itself is imported only when it is asked for.
"""

import argparse
import os
import sys
from pathlib import Path


def register(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = subparsers.add_parser(
        "inspect",
        help="explain a packet capture",
        description="List the AODV and AODV-ETX messages in a capture, or explain what happened.",
        epilog="live: tcpdump -U -i mesh0 -w - udp port 654 | etxd inspect -",
    )
    add = parser.add_argument
    add(
        "captures",
        nargs="+",
        metavar="CAPTURE",
        help="pcap or pcapng, compressed or not; - is standard input; several are merged by time",
    )
    add("--summary", action="store_true", help="say where traffic died, and why")
    add("--report", type=Path, metavar="FILE.html", help="write the summary as a page with charts")
    add("--json", action="store_true", help="one object a message, or one for the summary")
    add("--key-file", type=Path, metavar="FILE", help="verify authentication with these keys")
    add = parser.add_argument_group("filters").add_argument
    add(
        "--node", action="append", metavar="ADDRESS", help="what this node sent, got or is named in"
    )
    add("--type", action="append", help="list only these types, such as RREQ,RREP")
    add("--since", metavar="TIME", help="from this long after the first frame, such as 15 or 2min")
    add("--until", metavar="TIME", help="up to this long after the first frame")
    add("--duplicates", action="store_true", help="also list what an earlier file has shown")
    parser.set_defaults(handler=_inspect)

    subparsers.add_parser(
        "dissector",
        help="print the path of the Wireshark dissector",
        description="Print the path of the Wireshark dissector.",
        epilog='use: wireshark -X lua_script:"$(etxd dissector)" CAPTURE',
    ).set_defaults(handler=_print_dissector_path)


def _inspect(args: argparse.Namespace) -> None:
    from etxd.capture.inspection import inspect

    inspect(args)


def _print_dissector_path(_: argparse.Namespace) -> None:
    from etxd.capture.dissector import PATH

    print(PATH)
    if os.geteuid() == 0:
        print("etxd: Wireshark 4.4 loads no script for root; run it as a user", file=sys.stderr)
