"""Counts the data segments of real TCP flows from end to end, as ns-2's trace files do."""

from dataclasses import replace

from etxlab.harness.runs import Record, Run
from etxlab.live.network import Node
from etxlab.live.routing import Etxd
from etxlab.live.session import Session
from etxlab.media import ns3
from etxlab.scenarios.model import Flow

TCP_OPTION_BYTES = 12  # timestamps, which come out of the segment size


def play_counting_segments(run: Run) -> Record:
    """The run's result on ns-3, with `details.segments` as the simulator gives it."""
    scenario = run.scenario
    with ns3.open_network(scenario, run.seed) as (network, air):
        for flow in scenario.flows:
            _set_segment_size(network.nodes[flow.destination], flow)
        with Session(scenario, run.options, network, air, Etxd()) as session:
            session.follow_segments()
            session.start()
            session.advance(scenario.duration_s)
            result = ns3.judged(session.result("ns3"), scenario, air)
            full = [
                record
                for flow, played in zip(scenario.flows, session.flows, strict=True)
                for record in played.records()
                if record.size == flow.size
            ]
            valid = result.valid and not any(session.unrecorded_flows())
    delays_s = [each.arrived_s - each.sent_s for each in full if each.arrived_s is not None]
    counts = {"sent": len(full), "delivered": len(delays_s), "delay_s": sum(delays_s)}
    return replace(result, valid=valid, details={**result.details, "segments": counts}).to_json()


def _set_segment_size(receiver: Node, flow: Flow) -> None:
    """A sender keeps to the size that the receiver names in its SYN."""
    size = flow.size + TCP_OPTION_BYTES
    receiver.nft(f"""
        table ip segments {{
            chain output {{
                type filter hook output priority 0
                tcp sport {flow.port} tcp flags syn tcp option maxseg size set {size}
            }}
        }}
    """)
