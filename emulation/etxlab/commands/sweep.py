"""`etxlab sweep`: many runs, over scenarios, their properties, protocols and seeds."""

import argparse
import importlib
import json
from functools import partial
from pathlib import Path
from typing import Any

from etxd.errors import UserError
from etxlab.arguments import count_up_to
from etxlab.harness.execution import INTERRUPTED, carry_out, on_cores, on_dask
from etxlab.harness.findings import warn
from etxlab.harness.runs import Run
from etxlab.media import MEDIA, check_medium, usual_medium
from etxlab.report import prepare_directory
from etxlab.routers import ETXD, built_in_names, is_ns3_model, load_router
from etxlab.scenarios import vary
from etxlab.scenarios.check import problems
from etxlab.sweep import plan
from etxlab.sweep.output import SweepReport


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
    add("--router", metavar="A,B", default=ETXD, help=f"of {', '.join(built_in_names())}; or files")
    add("--set", action="append", default=[], metavar="KEY=A,B", help="values of a setting to try")
    add(
        vary.FLAG,
        action="append",
        default=[],
        metavar="KEY=A,B",
        help=f"values of the scenario's {', '.join(vary.PROPERTIES)}, or of any of its keys",
    )
    add("--medium", choices=MEDIA, type=str.lower, help="default: sim, or veth with another daemon")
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
    runs = _plan(args)
    out = prepare_directory(args.out) if args.out else None
    # Imported now, so that a missing matplotlib fails before the runs and not after them.
    plots = importlib.import_module("etxlab.sweep.plots") if out else None
    warn((run, text) for run in runs if run.seed == args.seed for text in _problems(run))
    workers = partial(on_dask, args.scheduler) if args.scheduler else partial(on_cores, args.jobs)
    findings = carry_out(runs, workers)
    report = SweepReport(findings)
    if out and plots:
        report.write(out)
        plots.write_plots(out, report.summaries)
    print(json.dumps(report.to_json()) if args.json else report.text())
    warn(findings.warnings())
    if findings.interrupted:
        return INTERRUPTED
    # A live run can be spoilt by the machine. A simulated one that is not valid shows a fault.
    faulty = any(not run.is_real_time for run, _ in findings.rejected)
    return 1 if faulty or any(row.loops or not row.runs for row in report.summaries) else 0


def _plan(args: argparse.Namespace) -> list[Run]:
    routers = [load_router(name) for name in dict.fromkeys(args.router.split(","))]
    if len({router.name if router else ETXD for router in routers}) < len(routers):
        raise UserError("--router names two routers of one name; rename one's file")
    settings = plan.parse_axes(args.set)
    if args.metric:
        settings = {"metric": args.metric.split(",") + settings.pop("metric", [])} | settings
    if settings and None not in routers:
        raise UserError("--metric and --set are for etxd; add it to --router")
    medium = args.medium or usual_medium(routers)
    changes, seeds = plan.parse_axes(args.vary, vary.FLAG), range(args.seed, args.seed + args.seeds)
    runs = plan.plan(args.scenarios, changes, routers, settings, medium, seeds)
    for router in routers:
        check_medium(medium, router, here=not args.scheduler)
    return runs


def _problems(run: Run) -> list[str]:
    own = ["a sweep does not run the scenario's `programs`"] if run.scenario.programs else []
    if is_ns3_model(run.router) and run.medium == "sim" and not run.scenario.channel.shared:
        own.append(
            "in ns-3 all nodes share one channel, but in the simulator this scenario's do not; "
            "for a fair comparison add --vary channel.shared=true"
        )
    return [*own, *problems(run.scenario, run.options)]
