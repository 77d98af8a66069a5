"""`etxlab soak`: real daemons for a long time, under link changes and restarts."""

import argparse
import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from etxd.commands.console import Subparsers
from etxd.errors import UserError
from etxd.tables import format_table, printable
from etxlab.options import RunOptions
from etxlab.progress import progress
from etxlab.report import prepare_directory
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.settings import METRIC_HELP, checked_metric, parse_assignments

if TYPE_CHECKING:
    from etxlab.bench.soak import SoakReport

LEAST_MINUTES, MOST_MINUTES = 0.25, 24 * 60


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "soak",
        help="look for leaks and loops under link changes and restarts",
        description="Run real daemons under link changes and restarts; report leaks and loops.",
    )
    add = parser.add_argument
    add("scenario", nargs="?", default="grid-4x4", help="the network; default: grid-4x4")
    add("--minutes", type=float, default=30, metavar="N", help="default: 30")
    add("--metric", metavar="M", help=METRIC_HELP)
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting for every node")
    add("--seed", type=int, default=1, metavar="N", help="default: 1")
    add("--out", type=Path, metavar="DIR", help="keep the report and the logs here")
    add("--json", action="store_true", help="print the report as JSON")
    parser.set_defaults(handler=run)


def run(args: argparse.Namespace) -> int:
    from etxlab.bench.soak import SOAK_VERSION, soak

    if not LEAST_MINUTES <= args.minutes <= MOST_MINUTES:
        raise UserError(f"--minutes is {args.minutes:g}; give {LEAST_MINUTES} to {MOST_MINUTES}")
    network, settings = load_scenario(args.scenario, args.seed), parse_assignments(args.set)
    metric = args.metric and checked_metric(args.metric)
    out = prepare_directory(args.out) if args.out else None
    with progress(f"soaking {network.name}", args.minutes * 60) as show:
        options = RunOptions(metric, settings, args.seed, out, progress=show)
        report = soak(network, args.minutes * 60, options)
    faults = report.faults()
    document = json.dumps({"version": SOAK_VERSION, **asdict(report), "faults": faults})
    if out:
        (out / "soak.json").write_text(document + "\n", encoding="utf-8")
    print(document if args.json else _summary(report))
    for fault in faults:
        print(f"etxlab: {printable(fault)}", file=sys.stderr)
    return 1 if faults else 0


def _summary(report: "SoakReport") -> str:
    rows = [
        (t.node, t.early_mb, t.late_mb, t.early_descriptors, t.late_descriptors)
        for t in report.trends
    ]
    headings = ("NEVER RESTARTED", "EARLY MB", "LATE MB", "EARLY DESCRIPTORS", "LATE DESCRIPTORS")
    return (
        f"{printable(report.scenario)}: {report.nodes} nodes for {report.duration_s / 60:g} min, "
        f"{report.link_changes} link changes, {report.restarts} restarts, "
        f"{report.delivered} of {report.sent} packets delivered\n\n"
        f"{format_table(headings, rows)}\n\n"
        f"Loops seen: {len(report.loops)}. Packets out of TTL: {report.expired_packets}. "
        f"Daemons that died: {len(report.crashes)}."
    )
