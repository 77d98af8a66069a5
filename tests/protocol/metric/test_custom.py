"""A user's own link metric."""

from math import inf, nan

import pytest

from etxd.protocol.events import MetricRefused
from etxd.protocol.metric.custom import check_metric
from tests.protocol.mesh import Mesh


def mesh_with(link_cost):
    mesh = Mesh("S-D S-A A-B B-D", loss={"S-D": 0.2})
    for name in mesh.address:
        mesh.start(name, link_cost=link_cost)
    mesh.run(60)
    mesh.flow("S", "D")
    mesh.run(5)
    return mesh


def test_it_chooses_the_path():
    assert mesh_with(lambda link: link.etx).way("S", "D") == "S-D"
    assert mesh_with(lambda link: link.etx**8).way("S", "D") == "S-A-B-D"


@pytest.mark.parametrize("cost", [0, -1, 1e-9, nan, None, "1", True])
def test_a_cost_that_is_not_a_positive_number_is_refused(cost):
    with pytest.raises(ValueError, match="link_cost returned"):
        check_metric(lambda link: cost)
    check_metric(lambda link: inf)


def test_a_link_whose_cost_is_refused_is_named_once_and_not_used():
    mesh = mesh_with(lambda link: 0 if link.reverse < 0.95 and link.etx < 2.5 else 1)
    assert mesh.way("S", "D") == "S-A-B-D"
    named = [event.neighbour for event in mesh.done(MetricRefused, "D")]
    assert named.count(mesh.link("D", "S")) == 1
