"""`etxlab reproduce`: a published experiment, with the paper's figures beside ours."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from etxd.config.textfile import suggest
from etxd.errors import UserError
from etxd.tables import format_table
from etxlab.arguments import count_up_to
from etxlab.media import MEDIA

if TYPE_CHECKING:
    from etxlab.experiments.frame.model import Experiment, Plan

MAX_SEEDS, MAX_JOBS, MAX_DURATION_S = 1000, 256, 86_400


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "reproduce",
        help="repeat a published experiment, with the paper's figures beside ours",
        description="Run an experiment, and write its tables and plots. Each finished run is "
        "saved, so the same command goes on where it was stopped. Without NAME, list them.",
    )
    add = parser.add_argument
    add("name", nargs="?", metavar="NAME", type=str.lower, help="the experiment")
    add("--medium", choices=MEDIA, type=str.lower, help="default: the experiment's first")
    add("--seeds", type=count_up_to(MAX_SEEDS), metavar="N", help="runs of each case")
    add("--duration", type=count_up_to(MAX_DURATION_S), metavar="SECONDS", help="of each run")
    add("--only", action="append", default=[], metavar="LABEL=VALUE", help="some of the cases")
    add("--jobs", type=count_up_to(MAX_JOBS), metavar="N", help="networks at once")
    add("--out", type=Path, metavar="DIR", help="default: results/NAME-MEDIUM")
    add("--report-only", action="store_true", help="run nothing; report on the saved runs")
    add("--json", action="store_true", help="print the report as JSON")
    parser.set_defaults(handler=_run)


def _run(args: argparse.Namespace) -> int:
    from etxlab.experiments import find_experiments

    experiments = find_experiments()
    if args.name is None:
        _list(experiments, args.json)
        return 0
    if args.name not in experiments:
        raise UserError(f"there is no experiment {args.name!r}; {suggest(args.name, experiments)}")
    return _reproduce(experiments[args.name], args)


def _list(experiments: "dict[str, Experiment]", as_json: bool) -> None:
    if as_json:
        keys = ("summary", "media", "seeds", "duration_s")
        listed = [{"name": n, **{k: getattr(e, k) for k in keys}} for n, e in experiments.items()]
        print(json.dumps(listed))
    else:
        rows = [(name, ", ".join(each.media), each.summary) for name, each in experiments.items()]
        print(format_table(("NAME", "MEDIA", "EXPERIMENT"), rows))


def _plan(experiment: "Experiment", args: argparse.Namespace) -> "Plan":
    from etxlab.experiments.frame.model import Plan

    medium = args.medium or experiment.media[0]
    if medium not in experiment.media:
        raise UserError(
            f"{args.name} does not run on {medium}; use {' or '.join(experiment.media)}"
        )
    duration_s = float(args.duration or experiment.duration_s)
    if duration_s < experiment.shortest_s:
        raise UserError(f"{args.name} needs a --duration of {experiment.shortest_s:g} s or more")
    return Plan(medium, args.seeds or experiment.seeds, duration_s)


def _reproduce(experiment: "Experiment", args: argparse.Namespace) -> int:
    import matplotlib  # noqa: F401 (if it is missing, say so before the runs, not after)

    from etxlab.experiments.frame.execution import complete, is_usable, plan_runs, rejection
    from etxlab.experiments.frame.model import Findings, Report
    from etxlab.experiments.frame.output import Account
    from etxlab.experiments.frame.store import Store
    from etxlab.report import prepare_directory

    plan = _plan(experiment, args)
    runs = plan_runs(experiment, plan, args.only)
    out = prepare_directory(args.out or Path("results", f"{args.name}-{plan.medium}"))
    store = Store(out / "runs")
    if not args.report_only:
        complete(runs, store, args.jobs)
    saved = [(run, record) for run in runs if (record := store.load_for_report(run)) is not None]
    if not saved:
        raise UserError(f"{out} holds none of these runs; leave out --report-only")
    usable = [(run, record) for run, record in saved if is_usable(record)]
    rejected = [rejection(run, record) for run, record in saved if not is_usable(record)]
    report = experiment.report(plan, Findings(usable)) if usable else Report(())
    account = Account(args.name, plan, report, len(usable), len(runs) - len(saved), rejected)
    account.write(out)
    print(json.dumps(account.to_json()) if args.json else account.text())
    print(f"etxlab: the tables and plots are in {out}", file=sys.stderr)
    if rejected:
        print(
            "etxlab: run the command again to repeat the runs that were not valid", file=sys.stderr
        )
    return 1 if rejected else 0
