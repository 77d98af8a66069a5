from dataclasses import replace

import pytest

from etxlab.commands.demo import demo_scenario
from etxlab.media import run_on
from etxlab.options import RunOptions
from etxlab.scenarios.model import Channel


@pytest.mark.parametrize("seed", range(3))
def test_etx_delivers_ten_points_more_than_hop_count(seed):
    def delivered(metric):
        like_veth = replace(demo_scenario(), channel=Channel(retries=0))
        flows = run_on("sim", like_veth, RunOptions(metric, seed=seed)).flows
        return sum(flow.delivered for flow in flows) / sum(flow.sent for flow in flows)

    assert delivered("etx") >= delivered("hops") + 0.1
