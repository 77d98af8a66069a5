"""The radio trials' generated fields."""

import pytest

from etxlab.bench import fields
from etxlab.bench.catalogue import choose_contenders
from etxlab.bench.trial import SIM, Conditions, Heat


@pytest.mark.parametrize("field", [fields.minstrel, fields.fixed_rates, fields.still])
def test_every_field_gets_its_flow_even_if_all_nodes_are_neighbours(field):
    (contender,) = choose_contenders(["etxd"])
    for seed in range(101, 107):
        heat = Heat("field", contender, seed, Conditions(), medium=SIM)
        assert len(fields.tcp(field(heat), heat, 1).scenario.flows) == 1
