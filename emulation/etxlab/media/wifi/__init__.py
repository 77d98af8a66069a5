"""Real daemons on Linux's own 802.11 stack: Mininet-WiFi stations, with wmediumd for the air."""

import sys
from dataclasses import replace

from etxlab.live import runner
from etxlab.live.network import INTERFACE, Network, require
from etxlab.measure import unmodelled
from etxlab.media.wifi.installation import find_python
from etxlab.media.wifi.range_check import check_range
from etxlab.media.wifi.stations import Stations
from etxlab.options import RunOptions
from etxlab.result import Result
from etxlab.scenarios.model import Scenario
from etxlab.scenarios.world import World

HONOURS = ("movement", "reservation", "shared")


def run(scenario: Scenario, options: RunOptions) -> Result:
    python = find_python()
    require()
    links = World(scenario, options.seed).links()
    print(f"etxlab: Mininet-WiFi is making {len(scenario.nodes)} stations", file=sys.stderr)
    with Stations(python, scenario, links, options.out) as stations:
        with Network(scenario.nodes, adopt=stations.namespaces) as network:
            for node in network.nodes.values():
                node.ip(f"address flush dev {INTERFACE}")  # the lab adds its own
            silent_pairs = check_range(network, links)
            if options.keep and sys.stdin.isatty():
                result = runner.run(
                    scenario, options, network, stations, "wifi", lambda: stations.prompt(network)
                )
            else:
                result = runner.run(scenario, options, network, stations, "wifi")
        warnings = [*unmodelled(scenario, "wifi", HONOURS), *stations.warnings]
    return replace(
        result,
        warnings=(*result.warnings, *warnings),
        details={**result.details, "out_of_range_checked": silent_pairs},
    )
