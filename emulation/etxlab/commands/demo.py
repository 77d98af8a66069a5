"""`etxlab demo`: the paper's lossy grid, shortened, with hop count and ETX side by side."""

import argparse
import json
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace

from etxd.commands.console import Subparsers
from etxd.tables import format_table
from etxlab.options import RunOptions
from etxlab.progress import progress
from etxlab.report import format_path, percent
from etxlab.result import Result
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.model import Scenario

METRICS = {"hops": "HOP COUNT", "etx": "ETX"}
FLOW_START_S = 17.0  # with hop count, a daemon routes nothing for its first 15 s
DURATION_S = 45.0
RATE_BPS = 40_000  # four times the paper's, for about as many packets in the shorter run


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "demo",
        help="compare hop count and ETX on the paper's grid, in about a minute",
        description="Compare hop count and ETX on the paper's lossy grid, with real daemons.",
    )
    parser.add_argument("--json", action="store_true", help="print both results as JSON")
    parser.set_defaults(handler=demo)


def demo(args: argparse.Namespace) -> int:
    from etxlab.live.network import require

    require("ip", "nft")
    grid = load_scenario("paper-grid")
    flows = tuple(replace(flow, start_s=FLOW_START_S, rate_bps=RATE_BPS) for flow in grid.flows)
    scenario = replace(grid, duration_s=DURATION_S, flows=flows)
    print(f"{grid.description}.\nStarting two copies: hop count and ETX.", file=sys.stderr)
    with progress("running", DURATION_S) as show:
        results = _run_both(scenario, show)
    if args.json:
        print(json.dumps({result.metric: result.to_json() for result in results}))
    else:
        print(_comparison(results))
    for warning in [warning for result in results for warning in result.warnings]:
        print(f"etxlab: warning: {warning}", file=sys.stderr)
    return 0 if all(result.valid for result in results) else 1


def _run_both(scenario: Scenario, show: Callable[[float], None]) -> list[Result]:
    from etxlab.live.routing import Etxd
    from etxlab.media.veth import open_session

    cancel = threading.Event()

    def play(metric: str) -> Result:
        options = RunOptions(metric, progress=show) if metric == "etx" else RunOptions(metric)
        with open_session(scenario, options, Etxd(), cancel) as session:
            session.start()
            session.advance(scenario.duration_s)
            return session.result("veth")

    with ThreadPoolExecutor(len(METRICS)) as threads:
        try:
            runs = [threads.submit(play, metric) for metric in METRICS]
            for run in as_completed(runs):
                run.result()  # the first to fail ends the other
        finally:
            cancel.set()
    return [run.result() for run in runs]


def _comparison(results: Sequence[Result]) -> str:
    labels = (
        *("Path at the end", "Path changes", "Time on the clean path", "Packets delivered"),
        *("Mean delay (ms)", "Control bytes a node a second"),
    )
    columns = [
        (
            format_path(flow.path),
            flow.path_changes,
            percent(flow.best_path_share),
            f"{flow.delivered} of {flow.sent} ({percent(flow.delivery)})",
            flow.mean_delay_ms,
            round(result.control_bytes_per_node_s),
        )
        for result in results
        for flow in result.flows
    ]
    table = format_table(("", *METRICS.values()), zip(labels, *columns, strict=True))
    return f"The clean path is {format_path(results[0].flows[0].best_path)}.\n\n{table}"
