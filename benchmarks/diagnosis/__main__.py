"""The figures of docs/capture.md. From the repository's root:  python -m benchmarks.diagnosis"""

import argparse
import tempfile
from collections import Counter, defaultdict
from itertools import product
from pathlib import Path

from benchmarks.diagnosis.faults import FAULTS, HEALTHY, run
from benchmarks.diagnosis.meshes import CONDITIONS
from benchmarks.diagnosis.scoring import VIEWS, Score, score
from etxd.tables import format_table

HEALTHY_RUNS = 5  # for each run of a fault


def main() -> None:
    parser = argparse.ArgumentParser(description="Score etxd inspect on planted faults.")
    parser.add_argument("--seeds", type=int, default=5, help="runs of a fault in each condition")
    parser.add_argument("--first-seed", type=int, default=70_000)
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=list(FAULTS))
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=list(CONDITIONS))
    parser.add_argument("--views", nargs="+", choices=VIEWS, default=list(VIEWS))
    args = parser.parse_args()
    scores = defaultdict(Counter)
    for fault, condition in product(args.faults, args.conditions):
        count = args.seeds * (HEALTHY_RUNS if fault == HEALTHY else 1)
        for seed in range(args.first_seed, args.first_seed + count):
            one = run(fault, condition, seed)
            for view in args.views:
                with tempfile.TemporaryDirectory() as folder:
                    result, verdict = score(one, view, Path(folder))
                scores[view, fault][result] += 1
                scores[view, "all faults"][result] += fault != HEALTHY
                if result is not Score.RIGHT and (view == "all" or result is Score.WRONG):
                    where = " ".join(sorted(one.culprit))
                    print(f"{fault} {where}, {condition} {seed}, {view}: {verdict[0]}", flush=True)
    for view in args.views:
        rows = [[f, *(scores[view, f][s] for s in Score)] for f in (*args.faults, "all faults")]
        print(f"\n{VIEWS[view]}\n{format_table(['Fault', *(s.value for s in Score)], rows)}")


main()
