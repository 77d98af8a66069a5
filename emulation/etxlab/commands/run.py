"""`etxlab run`: one scenario on one medium."""

import argparse
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from etxd.config.textfile import suggest
from etxd.errors import UserError
from etxlab.media import MEDIA, check_medium, is_real_time, run_on
from etxlab.options import RunOptions
from etxlab.progress import progress
from etxlab.report import format_result, prepare_directory, warn, write_result
from etxlab.result import Result
from etxlab.routers import ETXD, built_in_names, is_ns3_model, load_router
from etxlab.scenarios import vary
from etxlab.scenarios.check import problems
from etxlab.scenarios.model import Scenario
from etxlab.scenarios.settings import METRIC_HELP, checked_metric, parse_assignments


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "run",
        help="run a scenario, and report paths, delivery, delay and overhead",
        description="Run a scenario, and report paths, delivery, delay and control overhead.",
    )
    add = parser.add_argument
    add("scenario", metavar="SCENARIO", help="a file, or a name from `etxlab scenarios`")
    add("--medium", choices=MEDIA, type=str.lower, help="default: veth, or ns3 for its own routers")
    add("--metric", metavar="M", help=METRIC_HELP)
    add(
        "--router",
        default=ETXD,
        metavar="R",
        help=f"{', '.join(built_in_names())}, or a file; default: etxd",
    )
    add(
        vary.FLAG,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=f"change the scenario's {', '.join(vary.PROPERTIES)}, or any of its keys",
    )
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting for every node")
    add("--seed", type=int, default=1, metavar="N", help="default: 1")
    add("--out", type=Path, metavar="DIR", help="keep the result, the logs and a capture here")
    add("--run-programs", action="store_true", help="run the commands in the scenario's `programs`")
    add("--keep", action="store_true", help="leave the network up afterwards, until Ctrl-C")
    add("--shell", metavar="NODE", help="open a shell in this node afterwards")
    add("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(handler=run)


def run(args: argparse.Namespace) -> int:
    scenario = vary.load_varied(args.scenario, vary.parse_changes(args.vary), args.seed)
    options = RunOptions(
        metric=args.metric and checked_metric(args.metric),
        settings=parse_assignments(args.set),
        seed=args.seed,
        keep=args.keep,
        shell=args.shell,
        router=load_router(args.router),
        run_programs=args.run_programs,
    )
    args.medium = args.medium or ("ns3" if is_ns3_model(options.router) else "veth")
    _check_flags(args, scenario, options)
    out = prepare_directory(args.out) if args.out else None
    if out and options.metric_file:
        (out / "as-run.py").write_bytes(options.metric_file.read_bytes())
    foreseen = problems(scenario, options)
    warn(foreseen)
    shown: list[Result] = []

    def finished(result: Result) -> None:
        result = replace(result, warnings=(*(foreseen or _silent_flows(result)), *result.warnings))
        if out:  # first, so that a closed pipe does not cost the files
            write_result(out, scenario, result)
        if not shown:
            print(json.dumps(result.to_json()) if args.json else format_result(result), flush=True)
        warn(w for w in result.warnings if w not in (shown[-1].warnings if shown else foreseen))
        shown.append(result)

    with progress(f"{scenario.name} on {args.medium}", scenario.duration_s) as show:
        options = replace(options, out=out, progress=show, finished=finished)
        result = run_on(args.medium, scenario, options)
    finished(result)
    return 0 if result.valid and not result.loops else 1


def _check_flags(args: argparse.Namespace, scenario: Scenario, options: RunOptions) -> None:
    if args.shell is not None and args.shell not in scenario.addresses:
        known = suggest(args.shell, scenario.addresses)
        raise UserError(f"--shell names no node: {args.shell!r}; {known}")
    simulated = not is_real_time(args.medium, options.router)
    if simulated and (args.keep or args.shell):
        raise UserError("the simulator has no network to keep or enter; use --medium veth")
    if simulated and args.run_programs:
        raise UserError("the simulator cannot run programs; use --medium veth")
    if options.router and (args.metric or args.set):
        raise UserError(f"--metric and --set are for etxd, not for {options.router.name}")
    if scenario.programs and not simulated and not (args.run_programs and args.out):
        raise UserError(
            f"{scenario.name} has `programs`, which would run as root with all of your files; "
            "read them, then give both --run-programs and --out DIR"
        )
    check_medium(args.medium, options.router)


def _silent_flows(result: Result) -> Iterator[str]:
    """For the causes that cannot be foreseen."""
    if silent := [flow for flow in result.flows if not flow.throughput_bps]:
        yield (
            f"{len(silent)} of {len(result.flows)} flows delivered nothing, such as that from "
            f"{silent[0].source} to {silent[0].destination}; the daemons may need a longer run to "
            "find their routes, or the links may lose too much"
        )
