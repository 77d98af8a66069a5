"""Takes a run's captures as people would, and judges the first line of the verdict."""

import random
import subprocess
from enum import Enum
from pathlib import Path
from typing import Any

from benchmarks.diagnosis.faults import FAULTS, HEALTHY, Run
from benchmarks.diagnosis.meshes import DURATION_S
from benchmarks.diagnosis.taps import write_pcap
from tests.capture.story import summary

EPOCH_S = 1_700_000_000
NO_CAUSE = ("unexplained-loss", "unlocated-loss", "dropping-node")
VIEWS = {
    "all": "every node's file, on clocks that differ",
    "path": "the files of the flow's path, on clocks that differ",
    "merged": "every node's file on one clock, joined by mergecap",
    "ends": "the files of the flow's two ends, on clocks that differ",
}


class Score(Enum):
    RIGHT = "right"  # the right node or link, and the right cause; or no trouble in a healthy run
    UNKNOWN = "cause unknown"  # the right place, and it says that it cannot tell why
    PLACE = "other cause"  # at the right place
    ASKS = "asks"  # for one more capture, and blames nothing for sure
    SILENT = "silent"  # finds no fault, or none that it can place
    WRONG = "wrong"


def take_captures(run: Run, view: str, folder: Path) -> list[Path]:
    """Captures start and end at different times, some after the fault has begun."""
    dice = random.Random(f"{run.fault} {run.condition} {run.seed} captures")
    nodes = {"path": run.path, "ends": [run.path[0], run.path[-1]]}.get(view, list(run.captures))
    start_s, paths = dice.uniform(0.5, 20), []
    for node in dice.sample(nodes, len(nodes)):
        first_s, last_s = start_s + dice.uniform(0, 3), DURATION_S - dice.uniform(0, 3)
        offset_s = dice.choice((0.02, 2, 3600)) * dice.uniform(-1, 1)
        rate = 1 + dice.uniform(-1e-4, 1e-4)
        if view == "merged":
            offset_s, rate = dice.uniform(-0.002, 0.002), 1
        kept = [frame for frame in run.captures[node] if first_s <= frame[0] <= last_s]
        if kept:
            paths.append(folder / f"{len(paths)}.pcap")
            write_pcap(paths[-1], ((EPOCH_S + offset_s + t * rate, *rest) for t, *rest in kept))
    if view != "merged":
        return paths
    subprocess.run(["mergecap", "-w", folder / "merged.pcapng", *paths], check=True)
    return [folder / "merged.pcapng"]


def judge(run: Run, result: dict[str, Any]) -> Score:
    if run.fault == HEALTHY:
        if not result["trouble"]:
            return Score.RIGHT
        return Score.ASKS if all(each["capture_at"] for each in result["trouble"]) else Score.WRONG
    first = next(iter(result["verdict"]["faults"]), None)
    if first is None:
        return Score.SILENT
    if [frozenset(spot) for spot in first["at"]] == [run.culprit]:
        kind = first["cause"] or first["kind"]
        if kind == FAULTS[run.fault].kind:
            return Score.RIGHT
        return Score.UNKNOWN if kind in NO_CAUSE else Score.PLACE
    if first["capture_at"]:
        return Score.ASKS
    return Score.WRONG if first["at"] else Score.SILENT


def score(run: Run, view: str, folder: Path) -> tuple[Score, list[str]]:
    """With the verdict's lines."""
    result = summary(*take_captures(run, view, folder))
    return judge(run, result), result["verdict"]["text"]
