"""Our end of the ns-3 program. `program/main.cc` lists its commands."""

import contextlib
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from etxd.config.units import format_rate
from etxd.errors import UserError
from etxlab.live.hub import Hub
from etxlab.live.namespace import last_line
from etxlab.live.network import Network
from etxlab.live.routing import STATIONS_FILE
from etxlab.scenarios import phy
from etxlab.scenarios.model import MESH_PREFIX, Channel, Link, Scenario

_DSSS = {int(mbit * 1e6): f"DsssRate{mbit}Mbps".replace(".", "_") for mbit in (1, 2, 5.5, 11)}
_OFDM = {mbit * 10**6: f"OfdmRate{mbit}Mbps" for mbit in (6, 9, 12, 18, 24, 36, 48, 54)}
_ERP = {bps: f"Erp{name}" for bps, name in _OFDM.items()}
#: ns-3's name for each bit rate of a standard.
MODES = {"802.11b": _DSSS, "802.11g": _DSSS | _ERP, "802.11n": _OFDM}

LATE_MS = 10  # Pace::LATE_S in program/pace.h
MAX_LATE_SHARE = 0.01
MAX_LAG_S = 0.25  # a longer stall could pass for a broken link


@dataclass(frozen=True)
class Lag:
    """How long after their simulated arrival frames really reached the nodes."""

    frames: int
    late_frames: int
    total_s: float
    worst_s: float

    @property
    def kept_real_time(self) -> bool:
        return self.late_frames <= MAX_LATE_SHARE * self.frames and self.worst_s <= MAX_LAG_S

    def complaint(self) -> str:
        return (
            f"ns-3 fell behind real time: {self.late_frames} of {self.frames} frames came over "
            f"{LATE_MS} ms late, the worst by {self.worst_s * 1000:.0f} ms; "
            "use an idle machine, less traffic, or --medium sim"
        )

    def to_json(self) -> dict[str, object]:
        return {
            "kept": self.kept_real_time,
            "frames": self.frames,
            "late_frames": self.late_frames,
            "mean_lag_ms": round(self.total_s / max(1, self.frames) * 1000, 3),
            "worst_lag_ms": round(self.worst_s * 1000, 3),
        }


def check_rates(scenario: Scenario) -> None:
    channel = scenario.channel
    modes = MODES[channel.standard]
    for rate in (channel.rate_bps, *(link.rate_bps for link in scenario.links)):
        if rate is not None and rate not in modes:
            raise UserError(
                f"{channel.standard} has no bit rate of {format_rate(rate)}; on ns-3, give the "
                f"channel and each link one of {', '.join(map(format_rate, sorted(modes)))}"
            )


def channel_command(channel: Channel) -> str:
    standard = phy.STANDARDS[channel.standard]
    words = (
        *(channel.standard, MODES[channel.standard][channel.rate_bps], channel.retries + 1),
        *(channel.queue, channel.queue_timeout_s, int(channel.qos)),
        *(standard.weakest_dbm, standard.sensed_dbm, channel.fading, channel.burst_s),
        int(channel.rts),
    )
    return " ".join(map(str, ("channel", *words)))


def link_commands(channel: Channel, link: Link, indexes: Mapping[str, int]) -> Iterator[str]:
    for way in (link, link.reversed()):
        ends, unicast_loss = f"{indexes[way.a]} {indexes[way.b]}", way.unicast_loss[0]
        if way.attenuation_db is None:
            yield f"loss {ends} {way.loss[0]} {unicast_loss}"
        else:
            yield f"signal {ends} {channel.power_dbm - way.attenuation_db} {unicast_loss}"
        if way.rate_bps:
            yield f"rate {ends} {MODES[channel.standard][way.rate_bps]}"


class Air:
    def __init__(
        self,
        program: Path,
        network: Network,
        hub: Hub,
        channel: Channel,
        seed: int,
        stock: frozenset[str],
    ) -> None:
        self.retries = channel.retries > 0
        self._channel = channel
        self._indexes = {name: node.index for name, node in network.nodes.items()}
        runs = {name: network.sandbox.hold(str(n.directory)) for name, n in network.nodes.items()}
        self._log = hub.directory / "ns3.log"
        with self._log.open("wb") as log:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            self._process = hub.spawn(
                [str(program), str(seed % 2**63)], pass_fds=list(runs.values()), **pipes
            )
        self._tell(channel_command(channel))
        for node in network.nodes.values():
            if node.name in stock:
                self._tell(f"stock {node.mac} {node.address} {MESH_PREFIX.netmask}")
            else:
                self._tell(f"port {node.mac} {hub.port(node)} {runs[node.name]} {STATIONS_FILE}")

    def start(self, links: Iterable[Link]) -> None:
        for link in links:
            self.change(link)
        self._ask("start")

    def change(self, link: Link) -> None:
        self._tell("\n".join(link_commands(self._channel, link, self._indexes)))

    def send_from_stock(self, name: str, address: str, port: int, word: str) -> None:
        """Have one of ns-3's own nodes send a UDP datagram."""
        self._tell(f"send {self._indexes[name]} {address} {port} {word}")

    def lag(self) -> Lag:
        _, frames, late, total_s, worst_s = self._ask("lag").split()
        return Lag(int(frames), int(late), float(total_s), float(worst_s))

    def unacknowledged_tries(self) -> int:
        """How often, so far, any station has sent a unicast frame and heard no acknowledgement."""
        return sum(map(int, self._ask("unacknowledged").split()))

    def control_airtime_s(self) -> float:
        """For how long, so far, stations have sent anything but the flows, retries included."""
        return float(self._ask("airtime").split()[0])

    def airtime_s(self) -> float:
        """The same for every frame, acknowledgements too."""
        return float(self._ask("airtime").split()[1])

    def close(self) -> None:
        assert self._process.stdin and self._process.stdout
        self._process.kill()
        self._process.stdout.close()
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.close()

    def _tell(self, command: str) -> None:
        assert self._process.stdin
        try:
            self._process.stdin.write(f"{command}\n".encode())
            self._process.stdin.flush()
        except BrokenPipeError:
            raise self._failure() from None

    def _ask(self, command: str) -> str:
        assert self._process.stdout
        self._tell(command)
        if answer := self._process.stdout.readline():
            return answer.decode()
        raise self._failure()

    def _failure(self) -> UserError:
        said = self._log.read_text(errors="replace").partition("\n")[0]  # an abort's cause is first
        return UserError(f"ns-3 stopped: {last_line(said)}")
