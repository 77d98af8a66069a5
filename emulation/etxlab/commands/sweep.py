"""`etxlab sweep`: many runs, over scenarios, their properties, protocols and seeds."""

import argparse
import importlib
import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from etxd.errors import UserError
from etxd.tables import printable
from etxlab.arguments import count_up_to
from etxlab.media import MEDIA, check_medium
from etxlab.parallel import map_on_cores, map_on_dask
from etxlab.progress import progress
from etxlab.report import prepare_directory
from etxlab.routers import ETXD, load_router
from etxlab.scenarios import vary
from etxlab.scenarios.check import problems
from etxlab.sweep import labels, plan
from etxlab.sweep.output import SweepReport
from etxlab.sweep.summary import Outcome, carry_out

SHOWN_WARNINGS = 5
INTERRUPTED = 130


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "sweep",
        help="compare protocols over seeds and settings; report means with 95%% intervals",
        description="Run every combination of scenario, router and settings with several seeds.",
        epilog="Example: etxlab sweep waypoint-30 --vary speed=1,5,10 --metric hops,etx",
    )
    add = parser.add_argument
    add("scenarios", metavar="SCENARIO", nargs="+", help="a file, or a built-in name")
    add("--metric", metavar="A,B", help="the metrics to compare; each may be a FILE.py")
    add("--router", metavar="A,B", default=ETXD, help="etxd, babeld, babeld-1s, bird or files")
    add("--set", action="append", default=[], metavar="KEY=A,B", help="values of a setting to try")
    add(
        vary.FLAG,
        action="append",
        default=[],
        metavar="KEY=A,B",
        help=f"values of the scenario's {', '.join(vary.PROPERTIES)}",
    )
    add("--medium", choices=MEDIA, type=str.lower, help="default: sim, or veth with another router")
    add("--seeds", type=count_up_to(plan.MAX_RUNS), default=10, metavar="N", help="default: 10")
    add("--seed", type=int, default=1, metavar="N", help="the first seed; default: 1")
    add(
        "--jobs",
        type=count_up_to(1024),
        metavar="N",
        help="runs at once; default: one for each core on sim, else 1",
    )
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--out", type=Path, metavar="DIR", help="write CSV files, JSON and plots here")
    add("--json", action="store_true", help="print the summary as JSON")
    parser.set_defaults(handler=sweep)


def sweep(args: argparse.Namespace) -> int:
    jobs = _plan(args)
    out = prepare_directory(args.out) if args.out else None
    # Imported now, so that a missing matplotlib fails before the runs and not after them.
    plots = importlib.import_module("etxlab.sweep.plots") if out else None
    _warn((job, text) for job in _one_of_each_case(jobs) for text in _problems(job))
    finished = _carry_out(jobs, args)
    report = SweepReport(finished)
    if out and plots:
        report.write(out)
        plots.write_plots(out, report.summaries)
    print(json.dumps(report.to_json()) if args.json else report.text())
    _warn((job, text) for job, outcome in finished if outcome.valid for text in outcome.warnings)
    _warn(
        (job, f"seed {job.options.seed} is left out: {'; '.join(outcome.warnings)}")
        for job, outcome in finished
        if not outcome.valid
    )
    if len(finished) < len(jobs):
        print(f"etxlab: stopped after {len(finished)} of {len(jobs)} runs", file=sys.stderr)
        return INTERRUPTED
    # A live run can be spoilt by the machine. A simulated one that is not valid shows a fault.
    faulty = any(each.loops or (job.medium == "sim" and not each.valid) for job, each in finished)
    return 1 if faulty or not all(summary.runs for summary in report.summaries) else 0


def _plan(args: argparse.Namespace) -> list[plan.Job]:
    routers = [load_router(name) for name in dict.fromkeys(args.router.split(","))]
    if len({router.name if router else ETXD for router in routers}) < len(routers):
        raise UserError("--router names two routers of one name; rename one's file")
    settings = plan.parse_axes(args.set)
    if args.metric:
        settings = {"metric": args.metric.split(",") + settings.pop("metric", [])} | settings
    if settings and None not in routers:
        raise UserError("--metric and --set are for etxd; add it to --router")
    medium = args.medium or ("veth" if any(routers) else "sim")
    changes, seeds = plan.parse_axes(args.vary, vary.FLAG), range(args.seed, args.seed + args.seeds)
    jobs = plan.plan(args.scenarios, changes, routers, settings, medium, seeds)
    for router in routers:
        check_medium(medium, router, here=not args.scheduler)
    return jobs


def _one_of_each_case(jobs: Sequence[plan.Job]) -> Iterable[plan.Job]:
    return (job for job in jobs if job.options.seed == jobs[0].options.seed)


def _problems(job: plan.Job) -> list[str]:
    unused = ["a sweep does not run the scenario's `programs`"] if job.scenario.programs else []
    return [*unused, *problems(job.scenario, job.options)]


def _carry_out(
    jobs: Sequence[plan.Job], args: argparse.Namespace
) -> list[tuple[plan.Job, Outcome]]:
    """After Ctrl-C, those that had finished."""
    if args.scheduler:
        running = map_on_dask(carry_out, jobs, args.scheduler)
    else:
        usual = None if jobs[0].medium == "sim" else 1  # live runs side by side delay each other
        running = map_on_cores(carry_out, jobs, args.jobs or usual)
    finished: list[tuple[plan.Job, Outcome]] = []
    try:
        with progress("sweep", len(jobs), "runs") as show:
            for run in zip(jobs, running, strict=True):
                finished.append(run)
                show(len(finished))
    except KeyboardInterrupt:
        if not finished:
            raise
    return finished


def _warn(warnings: Iterable[tuple[plan.Job, str]]) -> None:
    """Each text once, with the first case that it holds for."""
    cases: dict[str, dict[int, plan.Case]] = {}
    for job, text in warnings:
        cases.setdefault(text, {})[job.row] = job.case
    for text, rows in list(cases.items())[:SHOWN_WARNINGS]:
        first = printable(labels.describe(next(iter(rows.values()))))
        others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        print(f"etxlab: warning: {first}{others}: {text}", file=sys.stderr)
    if (more := len(cases) - SHOWN_WARNINGS) > 0:
        print(f"etxlab: {more} more such warnings are not shown", file=sys.stderr)
