"""What became of each data packet, and `packets.csv`, from which a result can be recomputed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from etxlab.csvfile import write_csv
from etxlab.scenarios.model import Flow

PACKETS_FILE = "packets.csv"
COLUMNS = (
    *("flow", "source", "destination", "protocol", "number", "size", "sent_s", "arrived_s"),
    *("path", "lost_at", "next_hop", "reason"),
)
UNDER_WAY = "under way at the end"

NodePath = tuple[str, ...]


@dataclass(slots=True)
class PacketRecord:
    """Of a packet that a link duplicates, it tells of the first copy to arrive, else the last."""

    number: int
    sent_s: float
    arrived_s: float | None = None
    size: int | None = None  # of a real TCP segment's payload; other packets have their flow's
    # Only the simulator sees these:
    path: NodePath = ()
    reason: str | None = None
    next_hop: str | None = None  # where it was being sent when it was lost

    def reach(self, path: NodePath) -> None:
        self.lose(path, UNDER_WAY, None)

    def lose(self, path: NodePath, reason: str, next_hop: str | None) -> None:
        if self.arrived_s is None:
            self.path, self.reason, self.next_hop = path, reason, next_hop

    def arrive(self, at_s: float) -> None:
        if self.arrived_s is None:
            self.arrived_s, self.reason, self.next_hop = at_s, None, None


def write_packets(
    directory: Path, flows: Sequence[Flow], records: Sequence[Iterable[PacketRecord]]
) -> None:
    """`records` are in the order of `flows`."""
    rows = (
        _row(index, flow, record)
        for index, (flow, own) in enumerate(zip(flows, records, strict=True))
        for record in own
    )
    write_csv(directory / PACKETS_FILE, COLUMNS, rows)


def _row(index: int, flow: Flow, record: PacketRecord) -> tuple[object, ...]:
    arrived_s = None if record.arrived_s is None else round(record.arrived_s, 7)
    return (
        *(index, flow.sender, flow.destination, flow.protocol, record.number),
        *(record.size or flow.size, round(record.sent_s, 7), arrived_s),
        "/".join(record.path),  # no name holds a slash
        record.path[-1] if record.reason else None,
        *(record.next_hop, record.reason),
    )
