"""`etxlab reproduce`: a published experiment, with the paper's figures beside ours."""

import argparse
import json
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from etxd.config.textfile import suggest
from etxd.errors import UserError
from etxd.tables import format_table
from etxlab.arguments import count_up_to
from etxlab.harness.execution import INTERRUPTED, carry_out, on_cores
from etxlab.harness.findings import Findings
from etxlab.harness.runs import Run, plan_runs
from etxlab.harness.store import Store, this_code
from etxlab.media import MEDIA, check_medium
from etxlab.report import prepare_directory

if TYPE_CHECKING:
    from etxlab.experiments.model import Experiment, Plan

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
    from etxlab.experiments.model import Plan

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

    from etxlab.experiments.account import Account
    from etxlab.experiments.model import Report

    plan = _plan(experiment, args)
    runs = plan_runs(partial(experiment.runs, plan), range(1, plan.seeds + 1), args.only)
    if not args.report_only:
        for run in runs[: len(runs) // plan.seeds]:
            check_medium(run.medium, run.router)
    out = prepare_directory(args.out or Path("results", f"{args.name}-{plan.medium}"))
    store = Store(out / "runs", f"{args.name}-{plan.duration_s:g}s", this_code())
    if args.report_only:
        store = _latest(store, runs)
        findings = Findings(store.load(runs))
    else:
        findings = carry_out(runs, partial(on_cores, args.jobs), store)
    report = experiment.report(plan, findings) if findings.usable else Report(())
    account = Account(args.name, plan, report, findings, len(runs), store.code)
    account.write(out)
    print(json.dumps(account.to_json()) if args.json else account.text())
    print(f"etxlab: the tables and plots are in {out}", file=sys.stderr)
    if findings.rejected:
        print("etxlab: run it again to repeat the runs that were not valid", file=sys.stderr)
    return INTERRUPTED if findings.interrupted else 1 if findings.rejected else 0


def _latest(own: Store, runs: Sequence[Run]) -> Store:
    """This code's runs if it has made any, or else those of the last code that did."""
    for store in (own, *own.others()):
        if store.load(runs):
            return store
    raise UserError(f"{own.root.parent} holds none of these runs; leave out --report-only")
