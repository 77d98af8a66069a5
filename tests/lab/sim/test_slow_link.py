"""The directory crosses a very slow link at nearly the link's own rate."""

from dataclasses import replace

import pytest

from etxlab.bench.prefixes import with_lans
from etxlab.bench.workload import LIKE_VETH
from etxlab.media.sim.network import Network
from etxlab.options import RunOptions
from etxlab.scenarios.generate import line

LANS, BYTES_EACH = 500, 9


@pytest.mark.parametrize("rate_bps", [1200, 5000])
def test_no_update_is_repeated_while_it_is_still_being_sent(rate_bps):
    mesh = with_lans(line(2), 2 * LANS)
    links = tuple(replace(link, rate_bps=rate_bps) for link in mesh.links)
    settings = {"capacity": f"{rate_bps}bit"}
    network = Network(
        replace(mesh, links=links, channel=LIKE_VETH, settings=settings), RunOptions()
    )
    network.run_until(2 * 8 * LANS * BYTES_EACH / rate_bps)
    assert [len(node.table.networks) for node in network.nodes.values()] == [LANS, LANS]
