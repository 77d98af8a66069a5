"""Real daemons in namespaces, their frames carried by ns-3's 802.11b, g or n in real time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from etxd.errors import UserError
from etxlab.live import runner
from etxlab.live.hub import Hub
from etxlab.live.network import Network, require
from etxlab.live.routing import Routing
from etxlab.live.session import Session
from etxlab.measure import unmodelled
from etxlab.media.ns3.air import Air, check_rates
from etxlab.media.ns3.build import built_program
from etxlab.media.veth import neighbour_table_warnings
from etxlab.options import RunOptions
from etxlab.result import Result
from etxlab.scenarios.model import Scenario
from etxlab.scenarios.world import World

__all__ = ["Air", "judged", "open_network", "open_session", "run"]

HONOURS = ("rate", "movement", "reservation", "shared", "qos", "rts", "burst", "unicast_loss")


def run(scenario: Scenario, options: RunOptions) -> Result:
    with open_network(scenario, options.seed) as (network, air):
        return judged(runner.run(scenario, options, network, air, "ns3"), scenario, air)


@contextmanager
def open_session(
    scenario: Scenario, options: RunOptions, routing: Routing, cancel: threading.Event | None = None
) -> Iterator[Session]:
    """As the veth medium's. If ns-3 fell behind, it ends with an error."""
    with (
        open_network(scenario, options.seed) as (network, air),
        Session(scenario, options, network, air, routing, cancel) as session,
    ):
        yield session
        if not (lag := air.lag()).kept_real_time:
            raise UserError(lag.complaint())


def judged(result: Result, scenario: Scenario, air: Air) -> Result:
    """The result with ns-3's own figures, and marked as not valid if ns-3 fell behind."""
    lag, failed_tries = air.lag(), air.unacknowledged_tries()
    warnings = [
        *unmodelled(scenario, "ns3", HONOURS),
        *neighbour_table_warnings(len(scenario.nodes)),
        *([] if lag.kept_real_time else [lag.complaint()]),
    ]
    return replace(
        result,
        valid=result.valid and lag.kept_real_time,
        warnings=(*result.warnings, *warnings),
        details={**result.details, "real_time": lag.to_json(), "failed_tries": failed_tries},
    )


@contextmanager
def open_network(
    scenario: Scenario, seed: int, stock: frozenset[str] = frozenset()
) -> Iterator[tuple[Network, Air]]:
    """The nodes and the air between them. Those named in `stock` are ns-3's own AODV nodes."""
    require()
    check_rates(scenario)
    program = built_program()
    with Network(scenario.nodes) as network:
        air = Air(program, network, Hub(network), scenario.channel, seed, stock)
        try:
            air.start(World(scenario, seed).links())
            yield network, air
        finally:
            air.close()
