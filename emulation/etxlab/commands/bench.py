"""`etxlab bench`: etxd against babeld and BIRD, on the same networks in one run."""

import argparse
import contextlib
import importlib
import json
import os
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from etxd.commands.console import Subparsers
from etxd.errors import UserError
from etxd.tables import format_table
from etxlab.arguments import count_up_to
from etxlab.harness.execution import INTERRUPTED, carry_out
from etxlab.harness.findings import warn

if TYPE_CHECKING:
    from etxlab.bench.schedule import Round

MAX_RUNS = 100
JOBS_PER_CORE = 3
ROUTERS = "etxd, etxd-paper, etxd-hops, babeld, babeld-1s, bird, frozen"


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "bench",
        help="measure etxd against babeld and BIRD",
        description="Measure etxd against babeld and BIRD, each on its own copy of a network.",
        epilog="example: etxlab bench repair idle --routers etxd,babeld",
    )
    add, count = parser.add_argument, count_up_to(MAX_RUNS)
    add("trials", nargs="*", metavar="TRIAL", help="or a group of them; default: all; see --list")
    add("--list", action="store_true", help="name the trials, and run nothing")
    add("--routers", default="", metavar="A,B", help=f"of {ROUTERS}; default: the trial's own")
    add(
        "--medium",
        choices=("veth", "ns3", "sim"),
        type=str.lower,
        help="default: its first",
    )
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting for every etxd")
    add("--topology", metavar="FILE", help="a NetJSON, meshnet-lab or scenario file for `topology`")
    add("--runs", type=count, metavar="N", help="of each trial; default: the trial's own number")
    add("--seed", type=int, default=1, metavar="N", help="of the first run; default: 1")
    add("--jobs", type=count, metavar="N", help="25-node trials at once; default: three a core")
    add("--short", action="store_true", help="quarter the waits: a check, not a measurement")
    add("--length", type=_share, default=1.0, metavar="SHARE", help="of steady spans, 0.1 to 1")
    add("--details", action="store_true", help="also show bytes by message type, and drops")
    add("--out", type=Path, metavar="DIR", help="keep results, as they come, and logs here")
    add("--json", action="store_true", help="print the results as JSON")
    parser.set_defaults(handler=bench)


def _share(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0.1 <= float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0.1 to 1")


def bench(args: argparse.Namespace) -> int:
    from etxlab.bench import catalogue, schedule
    from etxlab.bench.scores import Scores
    from etxlab.bench.trial import CONTENDERS, Conditions
    from etxlab.report import prepare_directory
    from etxlab.scenarios.load import load_scenario
    from etxlab.scenarios.settings import parse_assignments

    if args.list:
        _list(args.json)
        return 0
    topology = load_scenario(args.topology, args.seed) if args.topology else None
    trials = catalogue.choose_trials(args.trials, topology, args.medium)
    named = catalogue.choose_contenders([args.routers])
    settings = parse_assignments(args.set)
    conditions = Conditions(args.short, topology, args.out, length=args.length, settings=settings)
    seeds = args.runs or (1 if args.short else None)
    rounds = schedule.plan(trials, named, conditions, seeds, args.seed)
    if not rounds:
        raise UserError("none of these trials takes these routers on this medium; see --list")
    _check_machine(rounds)
    out = prepare_directory(args.out) if args.out else None
    columns = [each.name for each in CONTENDERS if any(each in r.contenders for r in rounds)]
    scores = partial(Scores, trials, columns, short=args.short, length=args.length)
    jobs = args.jobs or JOBS_PER_CORE * len(os.sched_getaffinity(0))
    print(
        f"{len(rounds)} round(s); a live one takes from 1 to 11 minutes",
        file=sys.stderr,
    )
    findings = carry_out(
        [run for each in rounds for run in each.runs],
        partial(schedule.in_rounds, rounds, conditions, jobs),
        each_time=lambda so_far: scores(so_far).write(out) if out else None,
    )
    final = scores(findings)
    print(json.dumps(final.to_json()) if args.json else final.table(args.details))
    warn(findings.warnings())
    return INTERRUPTED if findings.interrupted else 1 if findings.rejected else 0


def _list(as_json: bool) -> None:
    from etxlab.bench.catalogue import GROUPS

    listed = [
        {"trial": trial.name, "group": group, "media": trial.media, "summary": trial.summary}
        for group, trials in GROUPS.items()
        for trial in trials
    ]
    rows = [(row["trial"], row["group"], ", ".join(row["media"]), row["summary"]) for row in listed]
    headings = ("TRIAL", "GROUP", "MEDIA", "WHAT HAPPENS")
    print(json.dumps(listed) if as_json else format_table(headings, rows))


def _check_machine(rounds: "list[Round]") -> None:
    """Refuse before the first run, not after an hour."""
    from etxlab.bench.trial import SIM
    from etxlab.live.network import require
    from etxlab.media.veth import neighbour_table_warnings

    live = [r for r in rounds if r.trial.medium != SIM]
    if len(live) < len(rounds):
        importlib.import_module("simpy")
    if live:
        programs = [program for r in live for program in r.trial.programs]
        programs += [p for r in live for each in r.contenders for p in each.routing.programs]
        require("ip", "nft", *programs)
        most = max(r.trial.nodes * len(r.contenders) for r in live)
        for warning in neighbour_table_warnings(most):
            print(f"etxlab: warning: {warning}", file=sys.stderr)
