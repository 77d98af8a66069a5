"""Scaffolding: the simulator's frames and route changes stay as they are while the core moves."""

import hashlib
import json
from pathlib import Path

import pytest

from etxlab.media.sim.frames import Datagram, Transmission
from etxlab.media.sim.histories import random_history
from etxlab.media.sim.network import Network
from etxlab.options import RunOptions

RECORDED = Path(__file__).with_name("digests.json")
SEEDS = range(1, 61)


def digest(seed):
    scenario, found = random_history(seed), hashlib.sha256()
    network = Network(scenario, RunOptions(seed=seed))

    def frame(seen):
        if isinstance(seen, Transmission) and isinstance(seen.frame.payload, Datagram):
            found.update(repr((seen.at_s, seen.frame.payload)).encode())

    network.observe(frame)
    network.route_changed = lambda *change: found.update(repr((network.now, change)).encode())
    network.run_until(scenario.duration_s)
    return found.hexdigest()[:16]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_history_runs_as_recorded(seed):
    assert digest(seed) == json.loads(RECORDED.read_text())[str(seed)]


if __name__ == "__main__":
    RECORDED.write_text(json.dumps({seed: digest(seed) for seed in SEEDS}, indent=1) + "\n")
