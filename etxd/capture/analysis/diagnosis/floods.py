"""Faults in how nodes handled one discovery. The paper's own ns-3 code has every one of them."""

from collections import defaultdict
from collections.abc import Iterator
from operator import attrgetter

from etxd.capture.analysis.findings import Findings, Trouble
from etxd.capture.analysis.links.table import Links
from etxd.capture.analysis.routing.discoveries import Discovery, Role, Step
from etxd.capture.reading.names import format_etx, name
from etxd.protocol.numbers import INFINITY, UNIT

# All that the paper's code can give a link: its window sometimes counts eleven probes.
_PAPER_LINK_COSTS = frozenset(round(1e6 / (a * b)) for a in range(1, 12) for b in range(1, 12))
_CHEAPEST_LINK = min(_PAPER_LINK_COSTS)
_NEAR_INFINITY = INFINITY - max(_PAPER_LINK_COSTS)
_MAX_COMPARED = 50

_Sign = tuple[Trouble, list[Step], str]  # the last step is the one at fault


def check_flood(discovery: Discovery, links: Links, findings: Findings) -> None:
    if all(map(attrgetter("is_etxds"), discovery.steps)):
        return  # etxd prunes floods on purpose, and has none of the other faults
    waves: defaultdict[tuple[Role, int], list[Step]] = defaultdict(list)
    for step in discovery.steps:
        waves[step.role, step.number].append(step)
    for (role, _), wave in waves.items():
        signs = list(_costs(wave))
        if role is Role.REQUEST:
            signs += [*_echoes(discovery, wave), *_ignored(wave, links)]
        elif role is Role.REPLY:
            signs += _expired(discovery, wave)
        for kind, steps, text in signs:
            culprit = steps[-1]
            findings.add(kind, (culprit.sender,), culprit.time_s, (s.frame for s in steps), text)


def _costs(wave: list[Step]) -> Iterator[_Sign]:
    """Compare each message's ETX with those of the messages that it may be passing on."""
    suspects: list[Step] = []
    for step in wave:
        if sign := _wrong_cost(step, suspects):
            yield sign
        if (step.etx is None or step.etx >= _NEAR_INFINITY) and len(suspects) < _MAX_COMPARED:
            suspects.append(step)


def _wrong_cost(step: Step, suspects: list[Step]) -> _Sign | None:
    if step.etx is None or (not suspects and step.etx >= step.hop_count * _CHEAPEST_LINK):
        return None
    sender, etx = name(step.sender), format_etx(step.etx)
    for before in suspects:
        if before.hop_count != step.hop_count - 1 or before.receiver not in (None, step.sender):
            continue
        if before.etx is None:
            text = (
                f"{sender} passed on a plain RFC 3561 {step.role.value} with an ETX of {etx}, "
                "read from bytes that are no ETX field."
            )
            return Trouble.MIXED_DIALECTS, [before, step], text
        # Any other fall may come from a cheaper copy that was not captured. Only the originator
        # sends hop count 0, so from there no other copy exists.
        wrapped = (step.etx - before.etx) & INFINITY in _PAPER_LINK_COSTS or not before.hop_count
        if step.etx < before.etx and wrapped:
            text = (
                f"{sender} got a {step.role.value} with ETX {format_etx(before.etx)} and passed it "
                f"on with {step.etx / UNIT:.4f}: the sum wrapped round, so a dead path looks best."
            )
            return Trouble.ETX_OVERFLOW, [before, step], text
    if step.etx < step.hop_count * _CHEAPEST_LINK:
        text = (
            f"{sender} claims ETX {etx} at hop count {step.hop_count}, though every link costs at "
            "least 1. A sum overflowed on the way, or the value is false."
        )
        return Trouble.IMPOSSIBLE_ETX, [step], text
    return None


def _echoes(discovery: Discovery, wave: list[Step]) -> Iterator[_Sign]:
    for step in wave:
        if step.sender == discovery.originator and step.hop_count:
            text = (
                f"{name(step.sender)} took its own request back from a neighbour and broadcast it "
                "again, so it may hold a route to itself."
            )
            yield Trouble.ECHOED_REQUEST, [step], text


def _ignored(wave: list[Step], links: Links) -> Iterator[_Sign]:
    """The paper passes a request on again if it costs the same in fewer hops."""
    last_sent = {step.sender: step for step in wave}
    previous: dict[int, Step] = {}
    for step in wave:
        first, previous[step.sender] = previous.get(step.sender), step
        if not first or step.etx is None or step.etx != first.etx or step.ett is not None:
            continue
        if step.hop_count >= first.hop_count or step.ttl <= 1 or step.receiver is not None:
            continue
        for relay in links.of(step.sender).keys() & last_sent.keys():
            relayed = _last_before(wave, relay, step.time_s + 0.1)
            # Over a lossy link the relay may simply not have heard it.
            perfect = links.etx(step.sender, relay, step.time_s) == UNIT
            expected = first.hop_count + 1, step.etx + UNIT
            if perfect and relayed and (relayed.hop_count, relayed.etx) == expected:
                text = (
                    f"{name(relay)} did not pass on a copy of a request with the same ETX and "
                    f"fewer hops ({step.hop_count}, against {first.hop_count}), as the paper asks."
                )
                yield Trouble.IGNORED_REQUEST, [first, step, relayed], text


def _last_before(wave: list[Step], sender: int, time_s: float) -> Step | None:
    return next((s for s in reversed(wave) if s.sender == sender and s.time_s <= time_s), None)


def _expired(discovery: Discovery, wave: list[Step]) -> Iterator[_Sign]:
    """Where relays count a reply's TTL down, one that arrives with 1 goes no further."""
    if len({step.ttl for step in wave}) == 1:
        return
    relayed = {(step.sender, step.hop_count - 1, step.ttl + 1) for step in wave}
    renewed = {(step.sender, step.hop_count - 1) for step in wave if step.ttl == 1}
    counted_down = any((s.receiver, s.hop_count, s.ttl) in relayed for s in wave)
    for step in wave:
        if step.ttl != 1 or step.receiver in (None, discovery.originator):
            continue
        if counted_down or (step.receiver, step.hop_count) not in renewed:
            text = (
                f"{name(step.sender)} sent a reply for {name(discovery.originator)} to "
                f"{name(step.receiver or 0)} with TTL 1, so it went no further. The way back "
                "grew longer after the destination had answered."
            )
            yield Trouble.EXPIRED_REPLY, [step], text
