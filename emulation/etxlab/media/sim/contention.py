"""One channel for all nodes: 802.11's distributed coordination function, and collisions."""

from dataclasses import dataclass, field
from functools import cached_property

from etxlab.media.sim.air import Air, Port
from etxlab.media.sim.frames import Frame
from etxlab.media.sim.signals import Signal
from etxlab.scenarios import phy
from etxlab.scenarios.model import Link

DETECTION_S = 4e-6  # a signal is noticed this long after it starts
CAPTURE = phy.from_db(4)  # a receiver locks on to a frame that is this far above all others
ROUNDING_S = 1e-9


@dataclass(slots=True, eq=False)
class _Reception:
    link: Link
    power_mw: float
    others: list[Signal]
    spoilt: bool = False


@dataclass(slots=True, eq=False)
class _Radio(Port):
    slots: int = -1  # of back-off that are left; -1 while it is not backing off
    count_from_s: float = 0.0  # when the air will have been idle for a DIFS
    signals: list[Signal] = field(default_factory=list)
    quiet_s: float = 0.0  # when the last of those ends
    busy_s: float = 0.0  # for how long it has sent or sensed a signal, up to `quiet_s`
    # The frame that it is locked on to, or sending. Only one that is meant for it has a reception.
    locked: Signal = (-1.0, -1.0, 0.0)
    reception: _Reception | None = None


class SharedAir(Air):
    """A link's rate is the radio's bit rate to that neighbour."""

    @cached_property
    def _radios(self) -> dict[str, _Radio]:
        return {}

    def switch_on(self, node: str) -> None:
        super().switch_on(node)
        self._ports[node][None] = self._radios[node] = _Radio(node, self._basic_rate)

    def switch_off(self, node: str) -> None:
        super().switch_off(node)
        self._radios.pop(node, None)

    def _survey_ms(self, node: str) -> tuple[float, float]:
        radio, now = self._radios[node], self._clock.now
        return 1000 * now, 1000 * (radio.busy_s - max(0.0, radio.quiet_s - now))

    def _port_for(self, frame: Frame) -> Port:
        return self._radios[frame.sender]

    def _back_off(self, port: Port, frame: Frame, wait_s: float, slots: int) -> None:
        radio, standard = self._radios[port.node], self._standard
        idle_s = max(self._clock.now + wait_s, radio.quiet_s)
        radio.count_from_s = max(radio.count_from_s, idle_s + standard.difs_s)
        radio.slots = slots
        self._clock.at(radio.count_from_s + slots * standard.slot_s, self._take_turn, radio)

    def _take_turn(self, radio: _Radio) -> None:
        if (queue := radio.queue) is None:  # the node went off
            return
        now, timeout_s = self._clock.now, self.channel.queue_timeout_s
        due_s = radio.count_from_s + radio.slots * self._standard.slot_s
        if due_s > now + ROUNDING_S:  # others have sent meanwhile
            self._clock.at(due_s, self._take_turn, radio)
            return
        radio.slots = -1
        while timeout_s and queue and queue[0].queued_s + timeout_s < now:
            self._give_up(queue.popleft(), "queue timeout")
        if not queue:
            self._next_try(radio, 0.0)
            return
        frame = queue[0]
        radio.started_s = now
        radio.rate = rate = self._rate_for(radio, frame)
        end_s = now + rate.airtime_s(frame.size + phy.MAC_BYTES)
        reserved_s = phy.ack_s(self._standard, rate) if frame.receiver else 0.0
        receptions = self._radiate(radio, frame.receiver, end_s, reserved_s)
        self._clock.at(end_s, self._end_frame, radio, receptions)

    def _radiate(
        self, sender: _Radio, receiver: str | None, end_s: float, reserved_s: float
    ) -> list[_Reception]:
        """Put a frame on the air. Those who lock on to it keep quiet for `reserved_s` more."""
        now, signals, radios = self._clock.now, self._signals, self._radios
        idle_s = end_s + self._standard.difs_s
        self._lock(sender, (now - 2 * DETECTION_S, end_s, 0.0))
        self._defer(sender, now, idle_s)
        self._extend(sender, now, end_s)
        receptions = []
        for name, link in self._near[sender.node].items():
            radio = radios.get(name)
            if radio is None or (power_mw := signals.power_mw(link)) < signals.sensed_mw:
                continue
            signal = (now, end_s, power_mw)
            if radio.quiet_s <= now:
                radio.signals, radio.quiet_s = [signal], end_s
                radio.busy_s += end_s - now
                locks = radio.locked[1] <= now
            else:
                locks = self._overlap(radio, signal)
            if locks := locks and power_mw >= signals.weakest_mw:
                self._lock(radio, signal)
                if receiver is None or receiver == name:
                    radio.reception = _Reception(link, power_mw, radio.signals[:-1])
                    receptions.append(radio.reception)
            until_s = idle_s + reserved_s if locks else idle_s
            if radio.slots >= 0:
                self._defer(radio, now, until_s)
            elif until_s > radio.count_from_s:  # as `_defer` would, for most radios and frames
                radio.count_from_s = until_s
        return receptions

    def _overlap(self, radio: _Radio, signal: Signal) -> bool:
        """Add a signal to those under way. The answer is whether the radio can lock on to it."""
        now, end_s, power_mw = signal
        radio.signals = [each for each in radio.signals if each[1] > now]
        others_mw = sum([each[2] for each in radio.signals])
        radio.signals.append(signal)
        self._extend(radio, now, end_s)
        locked_s, until_s, locked_mw = radio.locked
        if until_s > now:
            if radio.reception:
                radio.reception.others.append(signal)
            if now > locked_s + DETECTION_S or locked_mw >= CAPTURE * power_mw:
                return False
            self._lock(radio, (now, now, 0.0))  # it came too soon for the first to be detected
        return power_mw >= CAPTURE * others_mw

    def _extend(self, radio: _Radio, now: float, end_s: float) -> None:
        if end_s > radio.quiet_s:
            radio.busy_s += end_s - max(now, radio.quiet_s)
            radio.quiet_s = end_s

    def _lock(self, radio: _Radio, signal: Signal) -> None:
        if radio.reception:
            radio.reception.spoilt = radio.locked[1] > self._clock.now
            radio.reception = None
        radio.locked = signal

    def _defer(self, radio: _Radio, now: float, until_s: float) -> None:
        """Back-off stands still while the air is busy, unless it ends in this very slot."""
        if until_s <= radio.count_from_s:
            return
        if radio.slots >= 0 and now + DETECTION_S >= radio.count_from_s:
            counted = int((now + DETECTION_S - radio.count_from_s) / self._standard.slot_s)
            if counted >= radio.slots:
                return
            radio.slots -= counted
        radio.count_from_s = until_s

    def _decoded(
        self, receptions: list[_Reception], rate: phy.Rate, size: int
    ) -> list[tuple[Link, float]]:
        now, decodes = self._clock.now, self._signals.decodes
        return [
            (each.link, each.power_mw)
            for each in receptions
            if not each.spoilt
            and each.link.b in self._radios
            and decodes(each.power_mw, rate, size, now, each.others)
        ]

    def _end_frame(self, radio: _Radio, receptions: list[_Reception]) -> None:
        if radio.queue is None:
            return
        frame = radio.queue[0]
        heard = self._decoded(receptions, radio.rate, frame.size + phy.MAC_BYTES)
        if frame.receiver is None:
            self._sent(radio, frame, heard)
            self._next_frame(radio, 0.0)
            return
        ack_s = phy.ack_s(self._standard, radio.rate)
        if heard and self._keeps(heard[0][0]):
            end_s = self._clock.now + ack_s
            acks = self._radiate(self._radios[frame.receiver], radio.node, end_s, 0.0)
            self._clock.at(end_s, self._end_ack, radio, acks)
            self._sent(radio, frame, heard)
        else:
            self._sent(radio, frame, [])
            self._conclude(radio, False, ack_s)

    def _end_ack(self, radio: _Radio, acks: list[_Reception]) -> None:
        if radio.queue is not None:
            rate = phy.ack_rate(self._standard, radio.rate)
            self._conclude(radio, bool(self._decoded(acks, rate, phy.ACK_BYTES)), 0.0)
