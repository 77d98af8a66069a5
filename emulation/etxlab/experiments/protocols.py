"""The protocols that the papers' experiments compare: three of etxd's, and a control."""

from collections.abc import Iterator

from etxlab.harness.runs import Labels, Run
from etxlab.media.ns3.build import is_installed
from etxlab.routers import load_router
from etxlab.scenarios.model import Scenario

HOPS, PAPER, DEFAULT = "hops", "etx-paper", "etx"
PROTOCOLS = {
    HOPS: {"metric": "hops"},
    PAPER: {"metric": "etx", "behaviour": "paper"},
    DEFAULT: {"metric": "etx"},
}
#: Plain AODV routes nothing for 15 s after it starts (RFC 3561 §6.13), so no flow starts sooner.
LEAD_IN_S = 16.0
CONTROL = "ns3-aodv"
CONTROL_NOTE = f"{CONTROL} is ns-3's own AODV, in virtual time. It runs where ns-3 is installed."


def control_runs(labels: Labels, scenario: Scenario, seed: int) -> Iterator[Run]:
    if is_installed():
        yield Run(
            {**labels, "protocol": CONTROL}, scenario, "sim", seed, router=load_router(CONTROL)
        )
