"""What a radio's driver says of a neighbour."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class StationReport:
    """Counts of unicast frames run on from any start. None is what the driver does not tell."""

    sent: int = 0  # each counted once, whether or not it was acknowledged
    retries: int = 0
    failed: int | None = None  # given up after the last retry
    bit_rate_bps: int | None = None
    throughput_bps: int | None = None  # that rate control expects
    signal_dbm: float | None = None
