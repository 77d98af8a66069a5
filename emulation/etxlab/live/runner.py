"""Play a scenario from start to end on a network that a medium has built."""

import contextlib
import signal
import sys
from collections.abc import Callable
from functools import partial

from etxlab.live import registry
from etxlab.live.network import Network
from etxlab.live.routing import routing_of
from etxlab.live.session import Links, Session
from etxlab.options import RunOptions
from etxlab.packets import write_packets
from etxlab.result import Result
from etxlab.scenarios.model import Scenario

CAPTURE_FILE = "capture.pcap"


def run(
    scenario: Scenario,
    options: RunOptions,
    network: Network,
    links: Links,
    medium: str,
    stay_up: Callable[[], None] | None = None,
) -> Result:
    """With `options.keep`, the network lasts until `stay_up` returns, or else until Ctrl-C."""
    with Session(scenario, options, network, links, routing_of(options.router)) as session:
        if options.out:
            session.record(options.out / CAPTURE_FILE)
            session.follow_segments()
        session.start()
        session.advance(scenario.duration_s)
        options.progress(scenario.duration_s)
        session.stop_programs()
        result = session.result(medium)
        if options.out:
            write_packets(options.out, scenario.flows, [flow.records() for flow in session.flows])
        if options.shell or options.keep:
            options.finished(result)
        if options.shell:
            registry.open_shell(registry.describe(network, scenario.name), options.shell)
        if options.keep:
            (stay_up or partial(_stay_up, scenario))()
    return result


def _stay_up(scenario: Scenario) -> None:
    with contextlib.suppress(KeyboardInterrupt):
        print(
            "The network stays up until Ctrl-C. From another terminal: "
            f"sudo etxlab shell {scenario.nodes[0].name}",
            file=sys.stderr,
        )
        while True:
            signal.pause()
