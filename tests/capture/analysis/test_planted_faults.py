"""A seeded sample of `python -m benchmarks.diagnosis`."""

from itertools import cycle

import pytest

from benchmarks.diagnosis.faults import FAULTS, HEALTHY, run
from benchmarks.diagnosis.meshes import CONDITIONS
from benchmarks.diagnosis.scoring import Score, score

SEED = 1
FAULTY = [fault for fault in FAULTS if fault != HEALTHY]


@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_healthy_mesh_is_given_no_fault(tmp_path, condition):
    healthy = run(HEALTHY, condition, SEED)
    for view in ("all", "merged", "ends"):
        result, verdict = score(healthy, view, tmp_path)
        assert result is Score.RIGHT, verdict


@pytest.mark.parametrize(("fault", "condition"), list(zip(FAULTY, cycle(CONDITIONS))))
def test_a_planted_fault_is_named(tmp_path, fault, condition):
    """One run in thirty is missed, so after a miss the next two runs must both be right."""
    scores = (score(run(fault, condition, seed), "all", tmp_path) for seed in range(SEED, SEED + 3))
    if (first := next(scores))[0] is not Score.RIGHT:
        for result, verdict in scores:
            assert result is Score.RIGHT, (first, verdict)
