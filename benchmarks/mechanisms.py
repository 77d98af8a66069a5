"""What each of etxd's mechanisms buys: simulated trials with one of them off at a time.

python benchmarks/mechanisms.py [SEEDS]
"""

import sys
from dataclasses import fields, replace
from itertools import product
from statistics import mean

from etxd.control.tables import format_table
from etxd.protocol import policy
from etxlab.bench.catalogue import choose_contenders, choose_trials
from etxlab.bench.trial import SIM, Conditions, Heat
from etxlab.parallel import map_on_cores

TRIALS = ("fade", "mixed", "mixed-lossy", "poll", "driving")
LENGTH = 0.5  # of each trial's traffic
ALL_ON = policy.ETXD


def measure(job: tuple[str | None, str, int]) -> tuple[float, float]:
    off, name, seed = job
    policy.ETXD = replace(ALL_ON, **{off: False}) if off else ALL_ON
    (trial,), (etxd,) = choose_trials([name], None), choose_contenders(["etxd"])
    values = trial.measure(Heat(name, etxd, seed, Conditions(length=LENGTH), medium=SIM))
    return next(iter(values.values())), values["bytes_per_node_s"]


def main(seeds: int) -> None:
    switches = [None, *(each.name for each in fields(policy.Mechanisms))]
    jobs = list(product(switches, TRIALS, range(1, seeds + 1)))
    results = dict(zip(jobs, map_on_cores(measure, jobs, None), strict=True))
    rows = []
    for off in switches:
        runs = [[results[off, name, seed + 1] for seed in range(seeds)] for name in TRIALS]
        means = [map(mean, zip(*each, strict=True)) for each in runs]
        rows.append([off or "-", *("{:.1f}%, {:.0f}".format(*each) for each in means)])
    print(format_table(["OFF", *TRIALS], rows))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2)
