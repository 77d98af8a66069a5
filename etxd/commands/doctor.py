"""`etxd doctor`: what on this host will stop the mesh, and the remedy."""

import argparse
from typing import Any

from etxd.commands.common import add_command, control_socket, print_json
from etxd.commands.console import Subparsers
from etxd.commands.run import add_settings, read_settings
from etxd.tables import printable


def register(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "doctor",
        doctor,
        "say what on this host will stop the mesh, and the remedy",
        epilog="It changes nothing, and exits with 1 if it finds anything. A running daemon is "
        "asked for its settings. Otherwise, give the arguments that `etxd run` would get.",
    )
    add_settings(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def doctor(args: argparse.Namespace) -> int:
    from etxd.doctor.checkup import examine

    file, flags = read_settings(args)
    report = examine(control_socket(args, file), file, flags).document()
    if args.json:
        print_json(report)
    else:
        print("\n".join(map(printable, _lines(report))))
    return 1 if report["findings"] else 0


def _lines(report: dict[str, Any]) -> list[str]:
    lines = []
    for each in report["findings"]:
        lines += [f"{each['severity']} [{each['code']}]: {each['problem']}"]
        lines += [f"  remedy: {each['remedy']}" + (":" if each["command"] else "")]
        lines += [f"    {each['command']}", ""] if each["command"] else [""]
    lines += [f"Not checked: {what}." for what in report["not_checked"]]
    facts = [_count(len(report["findings"]), "finding").capitalize()]
    if report["interfaces"]:
        facts[0] += f" for {', '.join(report['interfaces'])}"
    facts.append("The daemon answers" if report["daemon"] else "No daemon answers")
    if report["heard"] is not None:
        facts.append(f"Heard {_count(len(report['heard']), 'other node')}")
    return [*lines, ". ".join(facts) + "."]


def _count(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'s' * (number != 1)}"
