"""The rates of `python -m benchmarks.diagnosis`, on a smaller sample.

Any change in routing deals other losses, so no single run has a result that must hold.
"""

from collections import Counter
from itertools import cycle

from benchmarks.diagnosis.faults import FAULTS, HEALTHY, run
from benchmarks.diagnosis.meshes import CONDITIONS
from benchmarks.diagnosis.scoring import Score, score


def scores(faults, folder):
    results = Counter()
    for seed, (fault, condition) in enumerate(zip(faults, cycle(CONDITIONS))):
        result, verdict = score(run(fault, condition, seed), "all", folder)
        results[result] += 1
        if result is not Score.RIGHT:
            print(fault, condition, seed, result.value, verdict[0])
    return results


def test_most_planted_faults_are_placed_and_few_are_misread(tmp_path):
    faults = [fault for fault in FAULTS if fault != HEALTHY for _ in range(4)]
    results = scores(faults, tmp_path)
    assert results[Score.RIGHT] + results[Score.UNKNOWN] >= 0.8 * len(faults)
    assert results[Score.RIGHT] >= 0.7 * len(faults)
    assert results[Score.WRONG] + results[Score.PLACE] <= 0.12 * len(faults)


def test_few_healthy_meshes_are_given_a_fault(tmp_path):
    assert scores([HEALTHY] * 15, tmp_path)[Score.RIGHT] >= 13
