"""The trial of ETT's reserved stream, beside the TCP flows of Köbel et al."""

import itertools
from dataclasses import replace

from etxlab.bench.trial import SIM, SUBJECT, VETH, Figure, Heat, Target, Trial, Values
from etxlab.bench.workload import Workload
from etxlab.experiments import slca

NS3_CORES = 0.5  # for a channel that is saturated at 54 Mbit/s


def reserved_stream(
    heat: Heat, medium: str = VETH, length_s: float = slca.PAPER_S, rts: bool = False
) -> Values:
    """A phase lasts from one flow's start to the next one's."""
    scenario = slca.scenario(medium, heat.seconds(length_s), reserved=True)
    scenario = replace(scenario, channel=replace(scenario.channel, rts=rts))
    tally = heat.carry(Workload(scenario, cores=NS3_CORES))
    stream = scenario.flows[0]
    edges_s = [*(flow.start_s for flow in scenario.flows), scenario.flow_stop_s(stream)]
    shares = []
    for from_s, to_s in itertools.pairwise(edges_s):
        arrived = sum(from_s <= sent_s < to_s for sent_s, _ in tally.flows[0].arrivals)
        shares.append(min(100.0, 100 * arrived * stream.interval_s / (to_s - from_s)))
    tcp_bits = 8 * sum(size for flow in tally.flows[1:] for _, size in flow.transfers)
    return {
        "stream_percent": shares[1],
        "later_stream_percent": min(shares[2:]),
        "tcp_mbit_per_s": tcp_bits / (edges_s[-1] - edges_s[1]) / 1e6,
        **tally.costs(),
    }


TRIALS = (
    Trial(
        "reserved",
        "with ETT, three TCP flows start beside a reserved stream; ten times",
        reserved_stream,
        (
            Figure("stream_percent", "stream beside TCP from S (%)", (Target("≥", 99),), 1, min),
            # The relays' own TCP cannot avoid the reserved links, whose queues know no priority.
            Figure("later_stream_percent", "and beside the relays' TCP (%)", (), 1, min),
            Figure("tcp_mbit_per_s", "TCP, together (Mbit/s)"),
        ),
        nodes=6,
        about_s=130,
        runs=10,
        activity=12,  # the lab sends the stream itself, and a late lab sends it in bursts
        media=(VETH, SIM),
        entrants=(SUBJECT,),
        programs=("iperf3", "tc"),
    ),
)
