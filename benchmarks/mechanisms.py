"""What each of etxd's mechanisms buys: simulated trials with one of them off at a time.

python benchmarks/mechanisms.py [TRIAL...]
"""

import sys
from dataclasses import fields, replace
from statistics import mean

from etxd.protocol import policy
from etxd.tables import format_table
from etxlab.bench.catalogue import choose_contenders, choose_trials
from etxlab.bench.moving import delivery
from etxlab.bench.trial import SIM, Conditions, Heat, stream
from etxlab.bench.workload import LIKE_VETH, Workload
from etxlab.parallel import map_on_cores
from etxlab.scenarios.generate import line

# Moving nodes and single discoveries vary most from one run to the next.
SEEDS = {
    "fade": 6,
    "mixed": 2,
    "mixed-lossy": 1,
    "poll": 1,
    "lossy-line": 10,
    "miller-10": 4,
    "driving": 8,
}
LENGTH = 0.5  # of each trial's traffic
ALL_ON = policy.ETXD


def lossy_line(heat: Heat) -> Workload:
    """The first 5 s of a flow over six hops that lose 15% each way: at best, 38% arrive."""
    flows = (stream("0", "6", 20.0, 25.0),)
    return Workload(replace(line(7, 0.15), duration_s=26.0, flows=flows, channel=LIKE_VETH))


def measure(job: tuple[str | None, str, int]) -> tuple[float, float]:
    off, name, seed = job
    policy.ETXD = replace(ALL_ON, **{off: False}) if off else ALL_ON
    (etxd,) = choose_contenders(["etxd"])
    heat = Heat(name, etxd, seed, Conditions(length=LENGTH), medium=SIM)
    if name == "lossy-line":
        values = delivery(lossy_line, heat)
    else:
        values = choose_trials([name], None)[0].measure(heat)
    return next(iter(values.values())), values["bytes_per_node_s"]


def main(trials: list[str]) -> None:
    switches = [None, *(each.name for each in fields(policy.Mechanisms))]
    seeds = {name: range(1, SEEDS.get(name, 2) + 1) for name in trials}
    jobs = [(off, name, seed) for off in switches for name in trials for seed in seeds[name]]
    results = dict(zip(jobs, map_on_cores(measure, jobs, None), strict=True))
    rows = []
    for off in switches:
        runs = [[results[off, name, seed] for seed in seeds[name]] for name in trials]
        means = [map(mean, zip(*each, strict=True)) for each in runs]
        rows.append([off or "-", *("{:.1f}%, {:.0f}".format(*each) for each in means)])
    print(format_table(["OFF", *trials], rows))


if __name__ == "__main__":
    main(sys.argv[1:] or list(SEEDS))
