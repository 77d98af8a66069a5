"""`etxlab run`: one scenario on one medium."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from etxd.config.textfile import suggest
from etxd.errors import UserError
from etxd.protocol.settings import METRICS
from etxlab.media import MEDIA, run_on
from etxlab.options import RunOptions
from etxlab.progress import progress
from etxlab.report import format_result, prepare_directory, write_result
from etxlab.result import Result
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.settings import parse_assignments


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "run",
        help="run a scenario, and report paths, delivery, delay and overhead",
        description="Run a scenario, and report paths, delivery, delay and control overhead.",
    )
    add = parser.add_argument
    add("scenario", metavar="SCENARIO", help="a file, or a name from `etxlab scenarios`")
    add("--medium", choices=MEDIA, type=str.lower, default="veth", help="default: veth")
    add("--metric", choices=METRICS, type=str.lower, help="default: the scenario's, else etx")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting for every node")
    add("--seed", type=int, default=1, metavar="N", help="default: 1")
    add("--out", type=Path, metavar="DIR", help="keep the result, the logs and a capture here")
    add("--keep", action="store_true", help="leave the network up afterwards, until Ctrl-C")
    add("--shell", metavar="NODE", help="open a shell in this node afterwards")
    add("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(handler=run)


def run(args: argparse.Namespace) -> int:
    scenario = load_scenario(args.scenario, args.seed)
    settings = parse_assignments(args.set)
    if args.shell is not None and args.shell not in scenario.addresses:
        known = suggest(args.shell, scenario.addresses)
        raise UserError(f"--shell names no node: {args.shell!r}; {known}")
    if args.medium == "sim" and (args.keep or args.shell):
        raise UserError("the simulator has no network to keep or enter; use --medium veth")
    out = prepare_directory(args.out) if args.out else None
    shown: list[Result] = []

    def finished(result: Result) -> None:
        if out:  # first, so that a closed pipe does not cost the files
            write_result(out, scenario, result)
        if not shown:
            print(json.dumps(result.to_json()) if args.json else format_result(result), flush=True)
        for warning in result.warnings:
            if not shown or warning not in shown[-1].warnings:
                print(f"etxlab: warning: {warning}", file=sys.stderr)
        shown.append(result)

    with progress(f"{scenario.name} on {args.medium}", scenario.duration_s) as show:
        options = RunOptions(
            args.metric, settings, args.seed, out, args.keep, args.shell, show, finished
        )
        result = run_on(args.medium, scenario, options)
    finished(result)
    return 0 if result.valid and not result.loops else 1
