"""`etxlab bench`: etxd against babeld and BIRD, on the same networks in one run."""

import argparse
import contextlib
import json
import os
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from etxd.commands.console import Subparsers
from etxd.control.tables import format_table
from etxlab.arguments import count_up_to

if TYPE_CHECKING:
    from etxlab.bench.schedule import Run
    from etxlab.bench.scores import Scores
    from etxlab.bench.trial import Conditions

MAX_RUNS = 100
JOBS_PER_CORE = 3


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "bench",
        help="measure etxd against babeld and BIRD",
        description="Measure etxd against babeld and BIRD, each on its own copy of a veth network.",
        epilog="example: etxlab bench repair idle --routers etxd,babeld",
    )
    add, count = parser.add_argument, count_up_to(MAX_RUNS)
    add("trials", nargs="*", metavar="TRIAL", help="default: all; see --list")
    add("--list", action="store_true", help="name the trials, and run nothing")
    add("--routers", default="", metavar="A,B", help="of etxd, etxd-paper, babeld, babeld-1s, bird")
    add("--topology", metavar="FILE", help="a NetJSON, meshnet-lab or scenario file for `topology`")
    add("--runs", type=count, metavar="N", help="of each trial; default: the trial's own number")
    add("--seed", type=int, default=1, metavar="N", help="of the first run; default: 1")
    add("--jobs", type=count, metavar="N", help="25-node trials at once; default: three a core")
    add("--short", action="store_true", help="quarter the waits: a check, not a measurement")
    add("--out", type=Path, metavar="DIR", help="keep results, as they come, and logs here")
    add("--json", action="store_true", help="print the results as JSON")
    parser.set_defaults(handler=bench)


def bench(args: argparse.Namespace) -> int:
    from etxlab.bench import catalogue, schedule
    from etxlab.bench.scores import Scores
    from etxlab.bench.trial import Conditions
    from etxlab.live.network import require
    from etxlab.media.veth import neighbour_table_warnings
    from etxlab.report import prepare_directory
    from etxlab.scenarios.load import load_scenario

    if args.list:
        listed = [{"trial": trial.name, "summary": trial.summary} for trial in catalogue.TRIALS]
        table = format_table(("TRIAL", "WHAT HAPPENS"), [list(row.values()) for row in listed])
        print(json.dumps(listed) if args.json else table)
        return 0
    topology = load_scenario(args.topology, args.seed) if args.topology else None
    trials = catalogue.choose_trials(args.trials, topology)
    contenders = catalogue.choose_contenders([args.routers])
    programs = [program for each in contenders for program in each.routing.programs]
    require("ip", "nft", *programs, *("iperf3" for trial in trials if trial.name == "tcp"))
    conditions = Conditions(args.short, topology, prepare_directory(args.out) if args.out else None)
    runs = schedule.plan(trials, contenders, args.runs or (1 if args.short else None), args.seed)
    for warning in neighbour_table_warnings(max(t.nodes for t in trials) * len(contenders)):
        print(f"etxlab: warning: {warning}", file=sys.stderr)
    scores = Scores(trials, [each.name for each in contenders], [], args.short)
    try:
        _play(runs, conditions, args.jobs or JOBS_PER_CORE * len(os.sched_getaffinity(0)), scores)
    finally:  # what has been measured is shown even after Ctrl-C
        if scores.outcomes:
            print(json.dumps(scores.to_json()) if args.json else scores.table())
        for warning in scores.warnings():
            print(f"etxlab: warning: {warning}", file=sys.stderr)
    return 1 if any(outcome.error for outcome in scores.outcomes) else 0


def _play(runs: "list[Run]", conditions: "Conditions", jobs: int, scores: "Scores") -> None:
    from etxlab.bench.schedule import execute

    began_s = time.monotonic()
    print(f"{len(runs)} run(s) to do; each takes from 1 to 11 minutes", file=sys.stderr)
    with contextlib.closing(execute(runs, conditions, jobs)) as ended:
        for done, outcomes in enumerate(ended, 1):
            scores.outcomes.extend(outcomes)
            if conditions.out:
                document = json.dumps(scores.to_json(), indent=2)
                (conditions.out / "bench.json").write_text(document + "\n", encoding="utf-8")
                text = "\n".join([scores.table(), *scores.warnings()])
                (conditions.out / "bench.txt").write_text(text + "\n", encoding="utf-8")
            minutes = (time.monotonic() - began_s) / 60
            name = f"{outcomes[0].trial}, seed {outcomes[0].seed}"
            print(f"[{done}/{len(runs)}] {name}: done at {minutes:.1f} min", file=sys.stderr)
