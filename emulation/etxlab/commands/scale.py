"""`etxlab scale`: how the simulator's time and memory grow with the network."""

import argparse
import json
import re
import time
from pathlib import Path
from typing import Any

from etxd.tables import format_table
from etxlab.arguments import count_up_to
from etxlab.media import run_on
from etxlab.options import RunOptions
from etxlab.parallel import map_in_fresh_processes
from etxlab.progress import progress
from etxlab.scenarios import generate
from etxlab.scenarios.load import load_scenario
from etxlab.scenarios.values import MAX_NODES

SIZES = (100, 250, 500, 1000)
FLOWS = 20
HEADINGS = (
    "SCENARIO",
    "NODES",
    "FLOWS",
    "WALL S",
    "CPU S",
    "PEAK MB",
    "EVENTS",
    "DELIVERY",
    "LOOPS",
)


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "scale",
        help="time the simulator on networks of growing size",
        description=f"Time the simulator on the paper's grid, then on random fields with {FLOWS} "
        "flows for 60 s. Each run has a process of its own.",
    )
    sizes = " ".join(map(str, SIZES))
    add = parser.add_argument
    add("nodes", type=count_up_to(MAX_NODES), nargs="*", metavar="NODES", help=f"default: {sizes}")
    add("--json", action="store_true", help="print the figures as JSON")
    parser.set_defaults(handler=scale)


def scale(args: argparse.Namespace) -> None:
    sizes = [None, *(args.nodes or SIZES)]
    rows = []
    with progress("scale", len(sizes), "runs") as show:
        for row in map_in_fresh_processes(measure, sizes):
            rows.append(row)
            show(len(rows))
    table = format_table(HEADINGS, [list(row.values()) for row in rows])
    print(json.dumps(rows) if args.json else table)


def measure(nodes: int | None) -> dict[str, Any]:
    """One run on a field of so many nodes, or on the paper's grid."""
    if nodes is None:
        scenario = load_scenario("paper-grid")
    else:
        scenario = generate.random_flows(generate.random_field(nodes), FLOWS)
    began_s, began_cpu_s = time.perf_counter(), time.process_time()
    result = run_on("sim", scenario, RunOptions())
    sent = sum(flow.sent for flow in result.flows)
    return {
        "scenario": scenario.name,
        "nodes": result.nodes,
        "flows": len(result.flows),
        "wall_s": round(time.perf_counter() - began_s, 2),
        "cpu_s": round(time.process_time() - began_cpu_s, 2),
        "peak_mb": _peak_mb(),
        "events": result.details["events"],
        "delivery": round(sum(f.delivered for f in result.flows) / sent, 4) if sent else None,
        "loops": result.loops,
    }


def _peak_mb() -> int | None:
    """From /proc, since getrusage's figure is inherited from the parent process."""
    found = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return round(int(found[1]) * 1024 / 1e6) if found else None
