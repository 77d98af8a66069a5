"""What a run found, on any medium. Field names are the JSON keys."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from etxd import __version__

RESULT_VERSION = 1
LAG_WARNING_S = 1.0  # a run in which the lab falls further behind its schedule is not valid


@dataclass(frozen=True)
class PathSample:
    at_s: float
    path: tuple[str, ...]  # from source to destination; empty when there is no whole route


@dataclass(frozen=True)
class FlowResult:
    source: str
    destination: str
    protocol: str
    sent: int
    delivered: int
    delivery: float | None  # delivered ÷ sent
    mean_delay_ms: float | None
    first_delivery_s: float | None  # from the flow's start to the first arrival
    longest_gap_s: float | None  # between arrivals, or from the last one to the flow's stop
    throughput_bps: float
    throughput_history_bps: tuple[int, ...]  # for each second of the run
    path: tuple[str, ...]  # at the end of the flow
    path_etx: float | None  # of that path, from the scenario's true losses
    best_path: tuple[str, ...]
    best_etx: float | None
    stretch: float | None  # true ETX in use over the optimum, averaged over time with a route
    best_path_share: float | None  # of the time in which some path existed
    route_share: float | None  # likewise: time with a route whose links all work
    path_changes: int
    path_history: tuple[PathSample, ...]
    jitter_ms: float | None = None  # the mean change in delay from one arrival to the next
    copies: int | None = None  # multicast only: packets that a member got again


@dataclass(frozen=True)
class Overhead:
    packets: int = 0
    bytes: int = 0  # with Ethernet, IP and UDP headers


@dataclass(frozen=True)
class Result:
    scenario: str
    medium: str
    metric: str | None  # None under a router other than etxd
    seed: int
    nodes: int
    duration_s: float
    flows: tuple[FlowResult, ...]
    control_packets: int
    control_bytes: int
    control_by_type: Mapping[str, Overhead]
    routing_load: float | None = None  # control packets for each data packet delivered
    energy_j: float | None = None  # drawn by all radios; only in virtual time
    exhausted_s: Mapping[str, float] = field(default_factory=dict)  # when each battery ran out
    loops: int | None = None  # only where a checker watched
    valid: bool = True  # False: the medium failed (see warnings), and the figures must not be used
    warnings: tuple[str, ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)  # a medium's own figures
    # With the scenario, the medium and the seed, these repeat the run.
    etxd_version: str = __version__
    router: str = "etxd"
    router_version: str | None = __version__
    settings: Mapping[str, Any] = field(default_factory=dict)  # given besides the scenario's

    @property
    def control_bytes_per_node_s(self) -> float:
        return self.control_bytes / self.nodes / self.duration_s

    def to_json(self) -> dict[str, Any]:
        document = {"version": RESULT_VERSION, **asdict(self)}
        document["control_bytes_per_node_s"] = round(self.control_bytes_per_node_s, 1)
        if self.loops is None:
            del document["loops"]
        return document
