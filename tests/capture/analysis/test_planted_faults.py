"""A seeded sample of `python -m benchmarks.diagnosis`."""

from itertools import cycle

import pytest

from benchmarks.diagnosis.faults import FAULTS, HEALTHY, run
from benchmarks.diagnosis.meshes import CONDITIONS
from benchmarks.diagnosis.scoring import Score, score

SEED = 1
# Any change in routing deals other losses. The benchmark's misses are all among the two faults
# that lose packets by chance, so here those are planted where nothing else does.
BY_CHANCE = [fault for fault in FAULTS if FAULTS[fault].kind == "lossy-link"]
OUTRIGHT = [fault for fault in FAULTS if fault not in (*BY_CHANCE, HEALTHY)]
SAMPLE = [*zip(OUTRIGHT, cycle(CONDITIONS[::-1])), *((fault, "clean") for fault in BY_CHANCE)]


@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_healthy_mesh_is_given_no_fault(tmp_path, condition):
    healthy = run(HEALTHY, condition, SEED)
    for view in ("all", "merged", "ends"):
        result, verdict = score(healthy, view, tmp_path)
        assert result is Score.RIGHT, verdict


@pytest.mark.parametrize(("fault", "condition"), SAMPLE)
def test_a_planted_fault_is_named(tmp_path, fault, condition):
    result, verdict = score(run(fault, condition, SEED), "all", tmp_path)
    assert result is Score.RIGHT, verdict
