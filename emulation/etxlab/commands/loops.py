"""`etxlab loops`: search random histories for a forwarding loop."""

import argparse
import json
import signal
import sys
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from etxlab.arguments import count_up_to
from etxlab.parallel import map_on_cores
from etxlab.progress import progress
from etxlab.report import prepare_directory
from etxlab.scenarios.write import scenario_to_toml

if TYPE_CHECKING:
    from etxlab.media.sim.checker import Violation

HISTORIES = 10_000
MAX_HISTORIES = 200_000
SHOWN_SEEDS = 20


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "loops",
        help="search random histories for a forwarding loop",
        description="Simulate random histories of cuts, restarts, stalls, loss and reordering on "
        "small networks. Fail if routes ever loop, a sequence number goes down, time stops, or a "
        "flow that has a path gets no route once the faults have ended.",
    )
    add = parser.add_argument
    count = count_up_to(MAX_HISTORIES)
    add("--histories", type=count, default=HISTORIES, metavar="N", help=f"default: {HISTORIES}")
    add("--long", action="store_true", help="histories of 11 minutes, which pass every timer")
    add("--multicast", action="store_true", help="add groups; fail also if a member gets a copy")
    add("--seed", type=int, default=1, metavar="N", help="of the first history; default: 1")
    add("--jobs", type=count_up_to(1024), metavar="N", help="processes; default: one for each core")
    add("--out", type=Path, metavar="DIR", help="write the first bad history here, as a scenario")
    add("--json", action="store_true", help="print the summary as JSON")
    parser.set_defaults(handler=loops)


def loops(args: argparse.Namespace) -> int:
    from etxlab.media.sim.verdicts import judge_seed

    out = prepare_directory(args.out) if args.out else None
    seeds = range(args.seed, args.seed + args.histories)
    verdicts, kind = [], {"long": args.long, "multicast": args.multicast}
    # A search that is cut short still reports what it found.
    with suppress(KeyboardInterrupt), progress("loops", len(seeds), "histories") as show:
        for verdict in map_on_cores(partial(judge_seed, **kind), seeds, args.jobs):
            verdicts.append(verdict)
            show(len(verdicts))
    bad = {verdict.seed: verdict.violation for verdict in verdicts if verdict.violation}
    kinds = Counter(violation.kind for violation in bad.values())
    summary = {
        "histories": len(verdicts),
        "route_changes": sum(verdict.route_changes for verdict in verdicts),
        "delivered": sum(verdict.delivered for verdict in verdicts),
        "loops": kinds["loop"],
        "sequence_steps_back": kinds["sequence"],
        "stuck": kinds["stuck"],
        "frozen": kinds["frozen"],
        **({"copies": kinds["copy"]} if args.multicast else {}),
        "slowest_healing_s": max((verdict.healed_in_s for verdict in verdicts), default=0),
        "bad_seeds": list(bad),
    }
    text = (
        "{histories} histories, {route_changes} route changes checked, {delivered} packets "
        "delivered: {loops} with a loop, {sequence_steps_back} with a sequence number that fell, "
        "{stuck} with a flow that did not heal, {frozen} in which time stopped; "
        "the slowest healed in {slowest_healing_s:.1f} s"
    )
    text += "; {copies} in which a member got a copy" * args.multicast
    print(json.dumps(summary) if args.json else text.format(**summary), flush=True)
    if bad:
        print("Bad seeds:", *list(bad)[:SHOWN_SEEDS], file=sys.stderr)
        _explain(*next(iter(bad.items())), out, kind)
        return 1
    return 0 if len(verdicts) == len(seeds) else 128 + signal.SIGINT


def _explain(seed: int, violation: "Violation", out: Path | None, kind: dict[str, bool]) -> None:
    from etxlab.media.sim.verdicts import history, shrink

    scenario, violation = shrink(history(seed, **kind), seed, violation)
    replay = f"# etxlab run {scenario.name}.toml --medium sim --seed {seed}\n"
    if violation.at_s > scenario.duration_s:
        replay += "# That ends before the quiet period, in which the fault showed.\n"
    text = replay + scenario_to_toml(scenario)
    if out:
        (out / f"{scenario.name}.toml").write_text(text, encoding="utf-8")
    print(
        f"\n{violation.describe(seed)}\n\nThe history, cut down:\n{text}", end="", file=sys.stderr
    )
