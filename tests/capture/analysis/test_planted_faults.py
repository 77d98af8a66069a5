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
    result, verdict = score(run(fault, condition, SEED), "all", tmp_path)
    assert result is Score.RIGHT, verdict
