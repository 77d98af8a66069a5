"""The simulator's processor time, against ns-3's AODV and against an earlier commit.

python benchmarks/speed.py [--against COMMIT] [SCENARIO...]

Each figure is a whole `etxlab` command, with its start-up and its children.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from etxd.tables import format_table
from etxlab.media.ns3.build import built_program

SCENARIOS = ("random-30", "waypoint-30", "random-150", "waypoint-150")
SEEDS = (1, 2, 3)
LARGE = "1000"


def processor_s(*words: object, tree: Path | None = None) -> float:
    path = [f"PYTHONPATH={tree}:{tree}/emulation"] if tree else []
    command = ["env", *path, sys.executable, "-P", "-m", "etxlab", *map(str, words)]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def against_ns3(scenario: str) -> list[object]:
    own_s = other_s = 0.0
    for seed in SEEDS:
        words = ("run", scenario, "--seed", seed)
        own_s += processor_s(*words, "--medium", "sim") / len(SEEDS)
        other_s += processor_s(*words, "--router", "ns3-aodv") / len(SEEDS)
    return [scenario, own_s, "ns3-aodv", other_s, own_s / other_s]


def against_commit(commit: str) -> list[object]:
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.run(["git", "archive", commit], check=True, stdout=subprocess.PIPE)
        subprocess.run(["tar", "-xC", tree], input=archive.stdout, check=True)
        own_s, other_s = (processor_s("scale", LARGE, tree=each) for each in (None, Path(tree)))
    return [f"scale {LARGE}", own_s, commit, other_s, own_s / other_s]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=SCENARIOS)
    parser.add_argument("--against", metavar="COMMIT")
    args = parser.parse_args()
    built_program("baseline.cc")  # compiling it is not counted
    rows = [against_ns3(scenario) for scenario in args.scenarios]
    rows += [against_commit(args.against)] if args.against else []
    print(format_table(("SCENARIO", "CPU S", "AGAINST", "ITS CPU S", "RATIO"), rows))


if __name__ == "__main__":
    main()
