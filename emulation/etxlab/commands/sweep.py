"""`etxlab sweep`: scenarios × settings × seeds on the simulator."""

import argparse
import importlib
import json
import sys
from pathlib import Path
from typing import Any

from etxlab.arguments import count_up_to
from etxlab.parallel import map_on_cores, map_on_dask
from etxlab.progress import progress
from etxlab.report import prepare_directory
from etxlab.sweep import output, plan

SHOWN_WARNINGS = 5


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "sweep",
        help="simulate seeds × settings, and report means with 95%% intervals",
        description="Simulate every combination of scenario and settings with several seeds.",
        epilog="Example: etxlab sweep paper-grid --metric hops,etx --set probe_interval=0.5,1",
    )
    add = parser.add_argument
    add("scenarios", metavar="SCENARIO", nargs="+", help="a file, or a built-in name")
    add("--metric", metavar="A,B", help="the metrics to compare")
    add("--set", action="append", default=[], metavar="KEY=A,B", help="values of a setting to try")
    add("--seeds", type=count_up_to(plan.MAX_RUNS), default=10, metavar="N", help="default: 10")
    add("--seed", type=int, default=1, metavar="N", help="the first seed; default: 1")
    add("--jobs", type=count_up_to(1024), metavar="N", help="processes; default: one for each core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--out", type=Path, metavar="DIR", help="write CSV files, JSON and plots here")
    add("--json", action="store_true", help="print the summary as JSON")
    parser.set_defaults(handler=sweep)


def sweep(args: argparse.Namespace) -> int:
    metrics = [f"metric={args.metric.lower()}"] if args.metric else []
    axes = plan.parse_axes([*metrics, *args.set])
    jobs = plan.plan(args.scenarios, axes, range(args.seed, args.seed + args.seeds))
    out = prepare_directory(args.out) if args.out else None
    if out:
        importlib.import_module("matplotlib")  # fail before the runs, not after them
    if args.scheduler:
        running = map_on_dask(plan.simulate, jobs, args.scheduler)
    else:
        running = map_on_cores(plan.simulate, jobs, args.jobs)
    outcomes = []
    with progress("sweep", len(jobs), "runs") as show:
        for outcome in running:
            outcomes.append(outcome)
            show(len(outcomes))
    summaries = plan.summarise(jobs, outcomes, args.seeds)
    if out:
        output.write_files(out, jobs, outcomes, summaries)
    print(
        json.dumps(output.to_json(summaries)) if args.json else output.format_summaries(summaries)
    )
    warnings = dict.fromkeys(
        " ".join((job.scenario.name, *(f"{k}={v}" for k, v in job.settings.items()))) + f": {text}"
        for job, outcome in zip(jobs, outcomes, strict=True)
        for text in outcome.warnings
    )
    for warning in list(warnings)[:SHOWN_WARNINGS]:
        print(f"etxlab: warning: {warning}", file=sys.stderr)
    return 0 if all(outcome.sound for outcome in outcomes) else 1
