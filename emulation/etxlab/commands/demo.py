"""`etxlab demo`: the paper's lossy grid, shortened, with hop count and ETX side by side."""

import argparse
import itertools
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
from etxlab.scenarios.generate import weakened
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.model import FIRST_FLOW_PORT, Flow, Scenario

METRICS = {"hops": "HOP COUNT", "etx": "ETX"}
# Each search of hop count's can hit the clean path by luck, so there are eight. With hop count a
# daemon routes nothing for its first 15 s, and the first round's routes lapse before the second.
PAIRS = (("9", "3"), ("14", "2"), ("19", "1"), ("24", "0"))
ROUNDS_S = ((17.0, 24.0), (33.0, 40.0))
DURATION_S = 41.0
PACKET_BYTES, PACKETS_PER_S = 1400, 10
CONDITIONS = (
    "Jevtic and Malnar's 5×5 grid, with no link retries. The links along 24-19-14-9-4-3-2-1-0\n"
    "are clean. The others have a weak signal, and lose 6% of probes and 63% of full packets.\n"
    "Four pairs on the clean path each send for 7 s, twice."
)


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
    print(f"{CONDITIONS}\nStarting two copies: hop count and ETX.", file=sys.stderr)
    with progress("running", DURATION_S) as show:
        results = _run_both(demo_scenario(), show)
    if args.json:
        print(json.dumps({result.metric: result.to_json() for result in results}))
    else:
        print(_comparison(results))
    for warning in [warning for result in results for warning in result.warnings]:
        print(f"etxlab: warning: {warning}", file=sys.stderr)
    return 0 if all(result.valid for result in results) else 1


def demo_scenario() -> Scenario:
    rate_bps, plan = PACKET_BYTES * 8 * PACKETS_PER_S, itertools.product(ROUNDS_S, PAIRS)
    flows = tuple(
        Flow(*ends, *span_s, rate_bps, PACKET_BYTES, port=FIRST_FLOW_PORT + index)
        for index, (span_s, ends) in enumerate(plan)
    )
    return replace(weakened(load_scenario("paper-grid")), duration_s=DURATION_S, flows=flows)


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
        *("Packets delivered", "Flows that ended on the clean path", "Last path from 24 to 0"),
        "Control bytes a node a second",
    )
    return format_table(("", *METRICS.values()), zip(labels, *map(_column, results), strict=True))


def _column(result: Result) -> tuple[object, ...]:
    flows = result.flows
    delivered, sent = sum(flow.delivered for flow in flows), sum(flow.sent for flow in flows)
    return (
        f"{delivered} of {sent} ({percent(delivered / sent)})",
        f"{sum(flow.path == flow.best_path for flow in flows)} of {len(flows)}",
        format_path(flows[-1].path),
        round(result.control_bytes_per_node_s),
    )
