"""What keeps two neighbours from exchanging packets, as the routing messages show it."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from etxd.capture.analysis.findings import Finding, Findings, Trouble, some_of
from etxd.capture.analysis.links.gaps import Gaps
from etxd.capture.analysis.links.table import Link, Links
from etxd.capture.analysis.places.series import PROBES_KEPT
from etxd.capture.analysis.places.vantages import Vantage, Vantages, Voice
from etxd.capture.reading.forms import Authentication
from etxd.capture.reading.names import name
from etxd.capture.reading.packets import FrameRef, Packet
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import INFINITY, PROBE_WINDOW, UNIT

POOR_ETX, _UNUSABLE_ETX = 5 * UNIT, 10 * UNIT
_SILENT_S = 3.0  # three probes, or one more HELLO than RFC 3561 §10 lets go missing
_WELL_HEARD = 0.6
_BARELY = 0.06
_HEALTHY_COUNT = 8
_LEAST_FALLS = 3  # a restart makes one
_KEY_ADVICE = "Give every node the same --key-file."


class Cause(NamedTuple):
    kind: Trouble
    at: tuple[Address, ...]  # a node, or a link
    text: str  # a clause
    frames: tuple[FrameRef, ...] = ()
    capture_at: Address | None = None  # where one more capture would settle it
    advice: str = ""  # a sentence, after a space

    def report(self, findings: Findings, time_s: float, more: str = "") -> Finding | None:
        text = f"{self.text[0].upper()}{self.text[1:]}.{more}{self.advice}"
        finding = findings.add(self.kind, self.at, time_s, self.frames, text, at=[self.at])
        if finding:
            finding.capture_at = self.capture_at
        return finding


class Causes:
    def __init__(self, links: Links, vantages: Vantages, findings: Findings) -> None:
        self._links, self._vantages, self._findings = links, vantages, findings
        # Nodes that receive one another's probes, and have no link.
        self.strangers: defaultdict[Address, dict[Address, Cause]] = defaultdict(dict)
        self.gaps, self._addresses = Gaps(), vantages.addresses
        self._twins = {node: self._report_twins(node) for node in self._addresses.twins}
        self._find_strangers()

    def between(self, node: Address, other: Address, time_s: float) -> Cause | None:
        """Why nothing passed between the two at that time. None if nothing shows a reason."""
        if twins := self._twins.keys() & {node, other}:
            return self._twins[min(twins)]  # its probes come from two places, and mislead
        if cause := self.strangers.get(node, {}).get(other) or self._silence(other, time_s):
            return cause
        link, ends = self._links.of(node).get(other), f"{name(node)} - {name(other)}"
        if link is None:
            return None
        if failure := self.gaps.failure(link, time_s):
            if cause := self._ignoring(link, failure.last_s):
                return cause
            if failure.kind is Trouble.LOSSY_LINK:
                shares = link.mean_deliveries(node, failure.first_s, failure.last_s + PROBE_WINDOW)
                return shares and _lossy(node, other, shares)
            if failure.kind is Trouble.ONE_WAY_LINK:
                deaf, unheard = map(name, (node, other) if failure.deaf == node else (other, node))
                text = f"the link {ends} works one way only: {deaf} counts no probe from {unheard}"
                advice = f" Check {unheard}'s transmit power, and {deaf}'s firewall and keys."
                return Cause(failure.kind, (node, other), text, link.last_reports(), None, advice)
        last = self._unheard_since(node, other, time_s)
        if failure or last:
            return self._dead(link, node, other, time_s, last)
        return self._misaddressing(node, other, time_s) or self._unchecked(
            link, node, other, time_s
        )

    def _unchecked(self, link: Link, node: Address, other: Address, time_s: float) -> Cause | None:
        """Checks go unanswered long before the probes show why."""
        if link.cost(time_s) != INFINITY:
            return None
        later = self.gaps.failure(link, time_s + PROBE_WINDOW)
        if later and later.kind is not Trouble.LOSSY_LINK and link.silence_at(time_s):
            return self.between(node, other, time_s + PROBE_WINDOW)
        text = f"the link {name(node)} - {name(other)} stopped answering checks, though "
        said_s, silence = min(map(link.said_s, link.ends)), link.silence_at(time_s)
        counts = (link.count_at(end, min(said_s, time_s + PROBE_WINDOW)) or 0 for end in link.ends)
        if silence and said_s >= silence.since_s + 2 * _SILENT_S and min(counts) >= _HEALTHY_COUNT:
            text += "its probes pass, and the captures do not show why"
            return Cause(Trouble.UNEXPLAINED_LOSS, (node, other), text, (silence.frame,))
        if said_s >= time_s + PROBE_WINDOW:
            text += "some probes pass"
            return Cause(Trouble.LOSSY_LINK, (node, other), text, link.last_reports())
        shares = link.mean_deliveries(node, time_s - PROBE_WINDOW, time_s)
        if shares and shares[0] * shares[1] <= UNIT / POOR_ETX:
            return _lossy(node, other, shares)
        heard_s = (
            v.voices[other].last.time_s for v in self._vantages.of(node) if other in v.voices
        )
        if silence and max(heard_s, default=0) > silence.since_s + _SILENT_S:
            return None
        return self._dead(link, node, other, time_s, None)

    def _ignoring(self, link: Link, last_s: float) -> Cause | None:
        """An end's own capture holds the probes that it says it does not get.

        A lone file may be a recording of the whole medium, and proves nothing of the kind.
        """
        for deaf, other in (link.ends, link.ends[::-1]) if self._vantages.all()[1:] else ():
            near = {deaf, *self._links.of(deaf)}
            own = (v.voices for v in self._vantages.of(deaf) if v.voices.keys() <= near)
            voices = (each[other] for each in own if other in each)
            for series in filter(None, (voice.probes for voice in voices)):
                if (
                    link.count_at(deaf, last_s - 0.001) == 0
                    and series.longest_gap_s < PROBE_WINDOW / 2
                    and series.first.time_s + 2 * _SILENT_S
                    < last_s
                    < series.last.time_s + _SILENT_S
                ):
                    text = f"{name(deaf)} receives the probes of {name(other)}, and counts none"
                    advice = " Its firewall, rp_filter, keys or daemon's settings may reject them."
                    frames = (series.last.frame,)
                    return Cause(Trouble.IGNORED_PROBES, (deaf,), text, frames, None, advice)
        return None

    def _misaddressing(self, node: Address, other: Address, time_s: float) -> Cause | None:
        """One end does not have the other's hardware address."""
        for ends in ((node, other), (other, node)):
            sender, neighbour = map(name, ends)
            run = self._addresses.misaddressed.get(ends)
            if run and run.overlap_s(time_s - PROBE_WINDOW, time_s) >= 0:
                hardware = run.last.envelope.receiver
                text = f"{sender} sends {neighbour}'s frames to {hardware.hex(':')}, which is not "
                text += f"{neighbour}'s hardware address"
                is_claimed = self._addresses.claims.get(hardware) == ends[1]
                text += ", though it has claimed that address in ARP" * is_claimed
                kind, advice = Trouble.WRONG_HARDWARE_ADDRESS, f" See `ip neigh` on {sender}."
                return Cause(kind, ends, text, (run.last.frame,), None, advice)
            run = self._addresses.unresolved.get(ends)
            if run and run.overlap_s(time_s - PROBE_WINDOW, time_s + _SILENT_S) >= _SILENT_S:
                text = f"{sender} gets no ARP reply from {neighbour}, though their probes pass"
                return Cause(Trouble.UNANSWERED_ARP, ends, text, (run.last.frame,))
        return None

    def _report_twins(self, node: Address) -> Cause | None:
        """One node's two radios would agree on its sequence number."""
        one, other = self._addresses.twins[node]
        both = " and ".join(run.last.envelope.transmitter.hex(":") for run in (one, other))
        falls = self._findings.take_back(Trouble.SEQUENCE_DECREASE, (node, node))
        is_sure = falls is not None and falls.count >= _LEAST_FALLS
        text = (
            f"two nodes have the address {name(node)}: {both} both send from it, with different "
            "sequence numbers"
            if is_sure
            else f"{name(node)} is one node with two interfaces, or two nodes: {both} both use it"
        )
        cause = Cause(Trouble.DUPLICATE_ADDRESS, (node,), text, (one.last.frame, other.last.frame))
        if finding := cause.report(self._findings, other.first.time_s):
            finding.is_harmless = not is_sure
        return cause if is_sure else None

    def _dead(
        self, link: Link, node: Address, other: Address, time_s: float, last: Packet | None
    ) -> Cause:
        """`last` is the last that the node's own capture holds of the other."""
        text, capture_at = f"the link {name(node)} - {name(other)} is dead", None
        notes = [f"{name(node)} last heard it at {last.time_s:.1f} s"] if last else []
        if self._vantages.last_heard.get(other, (0.0,))[0] <= time_s:
            text += f", or {name(other)} is down"
            if not self._vantages.of(other):
                notes.append(f"a capture at {name(other)} would tell")
                capture_at = other
        text += f" ({'; '.join(notes)})" * bool(notes)
        frames = (last.frame,) if last else link.last_reports()
        return Cause(Trouble.DEAD_LINK, (node, other), text, frames, capture_at)

    def during(self, node: Address, other: Address, first_s: float, last_s: float) -> Cause | None:
        """A poor link fails its checks now and then, so only the probes can overrule it."""
        link = self._links.of(node).get(other)
        failure = link and self.gaps.failure(link, last_s)
        is_cut = failure and failure.kind is not Trouble.LOSSY_LINK
        poor = None if is_cut else self.poor(node, other, first_s, last_s)
        return poor or self.between(node, other, last_s)

    def poor(
        self, node: Address, other: Address, first_s: float, last_s: float, etx: int = POOR_ETX
    ) -> Cause | None:
        """The link works now and then, and too seldom to route over."""
        link = self._links.of(node).get(other)
        if link is None or self._twins.keys() & {node, other}:
            return None
        # Earlier probes still count the time before, and would make a dead link seem poor.
        first_s = min(first_s, min(map(link.said_s, link.ends)) - 1.5 * PROBE_WINDOW)
        shares = link.mean_deliveries(node, first_s + PROBE_WINDOW, last_s + PROBE_WINDOW)
        if not shares or shares[0] * shares[1] > UNIT / etx:
            return None
        if min(shares) < _BARELY and not self._is_flickering(link, first_s, last_s):
            return None
        return _lossy(node, other, shares)._replace(frames=link.last_reports())

    def _is_flickering(self, link: Link, first_s: float, last_s: float) -> bool:
        """It has gaps in that time, and chance explains how they end."""
        times_s = first_s + PROBE_WINDOW, (first_s + last_s) / 2 + PROBE_WINDOW / 2, last_s
        failures = (self.gaps.failure(link, time_s) for time_s in times_s)
        return [failure.kind for failure in failures if failure][-1:] == [Trouble.LOSSY_LINK]

    def is_only_way(self, node: Address, other: Address) -> bool:
        """The mesh has no usable way round this link."""
        reached, waiting = {node}, [node]
        while waiting:
            for far, link in self._links.of(near := waiting.pop()).items():
                is_usable = (link.etx or 0) <= _UNUSABLE_ETX and (near, far) != (node, other)
                if is_usable and far not in reached:
                    reached.add(far)
                    waiting.append(far)
        return other not in reached

    def _silence(self, node: Address, time_s: float) -> Cause | None:
        """Only several neighbours, or its own capture, tell a dead node from a dead link."""
        last = self._vantages.last_heard.get(node)
        links = self._links.of(node)
        gave_up = [k for other, k in links.items() if k.latest_count_at(other) == 0]
        if last is None:
            if not gave_up or len(gave_up) < len(links):
                return None
            if len(gave_up) == 1:
                return _silent_or_cut_off(node, gave_up[0])
            text = f"{name(node)} is silent, and its {len(gave_up)} neighbours have dropped it"
            return Cause(Trouble.SILENT_NODE, (node,), text, gave_up[0].last_reports())
        if all(link.latest_count_at(node) == 0 for link in links.values()):
            return None  # it outlived its links
        listeners = [
            vantage
            for vantage in self._vantages.hearing(node)
            # If it went on after they lost it, it is the link that failed.
            if vantage.voices[node].last.time_s + _SILENT_S > last[0] < vantage.span[1] - _SILENT_S
        ]
        is_everywhere = self._vantages.of(node) or any(v.is_merged for v in listeners)
        if last[0] > time_s or not listeners or not (is_everywhere or listeners[1:] or gave_up[1:]):
            return None
        text = f"{name(node)} has sent no routing message since {last[0]:.1f} s"
        if successor := self._addresses.successor(node):
            text += f", and its interface goes on as {name(successor)}"
        return Cause(Trouble.SILENT_NODE, (node,), text, (last[1],))

    def _unheard_since(self, node: Address, other: Address, time_s: float) -> Packet | None:
        """The last that the node's own capture holds of the other, if nothing follows for long."""
        for vantage in self._vantages.of(node):
            voice = vantage.voices.get(other)
            if voice and voice.last.time_s < min(time_s, vantage.span[1] - 2 * _SILENT_S):
                return voice.last
        return None

    def _find_strangers(self) -> None:
        """A node with a key lists every neighbour whose probes verify and that answers it."""
        pairs: dict[tuple[Address, Address], Voice] = {}
        for vantage in self._vantages.all():
            if vantage.owner is None:
                self._report_loners(vantage)
                continue
            for other, voice in self._ignored(vantage, vantage.owner):
                if self._has_tried(vantage.owner, other, voice):
                    self._report_one_way(vantage.owner, other, voice)
                elif not self._has_tried(other, vantage.owner, voice):
                    pairs[vantage.owner, other] = voice
        disputes = Counter(node for ends in set(map(frozenset, pairs)) for node in ends)
        culprits: defaultdict[tuple[Address, ...], list[tuple[Address, Address]]] = defaultdict(
            list
        )
        for ends, voice in pairs.items():
            # The odd one out has fewer nodes on its side, and then more nodes against it.
            rank = {
                n: (len(self._links.component(n, voice.last.time_s)), -disputes[n]) for n in ends
            }
            culprits[tuple(sorted(n for n in ends if rank[n] == min(rank.values())))].append(ends)
        for at, involved in culprits.items():
            self._report_key(at, {ends: pairs[ends] for ends in involved})

    def _ignored(self, vantage: Vantage, node: Address) -> Iterator[tuple[Address, Voice]]:
        own = vantage.voices.get(node)
        for other, voice in vantage.voices.items() if own and _is_signed(own) else ():
            if other == node or not _is_signed(voice):
                continue
            link, since_s = self._links.of(node).get(other), _probes(voice)[0].time_s
            is_apart = other not in self._links.component(node, voice.last.time_s)
            was_running = own and own.last.time_s > _probes(voice)[-2].time_s
            if is_apart and was_running and not (link and link.last_up_s >= since_s):
                yield other, voice

    def _has_tried(self, node: Address, other: Address, voice: Voice) -> bool:
        """A node challenges a stranger only if the stranger's code is good."""
        tried_s = self._vantages.addressed_s.get((node, other))
        return tried_s is not None and tried_s >= _probes(voice)[PROBES_KEPT // 2].time_s

    def _report_one_way(self, hearer: Address, deaf: Address, voice: Voice) -> None:
        if (voice.completeness or 0) < _WELL_HEARD:
            return
        probes, ends = _probes(voice), (hearer, deaf)
        text = f"{name(hearer)} hears {name(deaf)}, which does not answer its challenges"
        advice = f" Check {name(hearer)}'s transmit power, and {name(deaf)}'s firewall."
        cause = Cause(Trouble.ONE_WAY_LINK, ends, text, (probes[-1].frame,), None, advice)
        self.strangers[hearer][deaf] = self.strangers[deaf][hearer] = cause
        cause.report(self._findings, probes[0].time_s)

    def _report_key(self, at: tuple[Address, ...], pairs: dict[tuple[int, int], Voice]) -> None:
        frames = tuple(_probes(voice)[-1].frame for voice in pairs.values())
        who = " or ".join(map(name, at))
        cause = Cause(Trouble.OTHER_KEY, at, f"{who} probably has another key", frames)
        for node, other in pairs:
            self.strangers[node][other] = self.strangers[other][node] = cause
        others = sorted({node for ends in pairs for node in ends} - set(at))
        heard = [other for node, other in pairs if node in at]
        if not others:
            reason = "the two are in range, and neither lists the other"
        elif heard:
            none = {1: "does not list it", 2: "lists neither"}.get(len(heard), "lists none of them")
            reason = f"it receives the probes of {some_of(sorted(heard))}, and {none}"
        else:
            reason = f"its probes reach {some_of(others)}, and it has no link there"
        time_s = min(voice.probes.first.time_s for voice in pairs.values() if voice.probes)
        text = f"{cause.text}: {reason}. {_KEY_ADVICE}"
        self._findings.add(cause.kind, (*at, *others), time_s, frames, text, at=[at])

    def _report_loners(self, vantage: Vantage) -> None:
        """Without an owner, a place shows only that a node has no neighbour at all."""
        signed = {node: voice for node, voice in vantage.voices.items() if _is_signed(voice)}
        loners = [
            node
            for node, voice in signed.items()
            if all(k.last_up_s < _probes(voice)[0].time_s for k in self._links.of(node).values())
        ]
        # In a merged file a probe appears once more for each captured node that received it.
        if vantage.is_merged:
            loners = [node for node in loners if _is_received(signed[node])]
        if not loners or len(signed) < 2:
            return
        loners.sort(key=lambda node: -(signed[node].messages / (signed[node].originals or 1)))
        at = tuple(loners[:1] if vantage.is_merged else loners)
        frames = tuple(_probes(signed[node])[-1].frame for node in at)
        who = " or ".join(map(name, at[:4]))
        text = (
            f"{who} probably has another key, or is out of range: it sends signed probes, lists no "
            f"neighbour, and is listed by none. {_KEY_ADVICE}"
        )
        time_s = _probes(signed[at[0]])[0].time_s
        self._findings.add(Trouble.OTHER_KEY, at, time_s, frames, text, at=[(n,) for n in at])


def _lossy(node: Address, other: Address, shares: tuple[float, float]) -> Cause:
    text = (
        f"the link {name(node)} - {name(other)} delivers {shares[0]:.0%} of its probes one way "
        f"and {shares[1]:.0%} the other"
    )
    return Cause(Trouble.LOSSY_LINK, (node, other), text)


def _silent_or_cut_off(node: Address, link: Link) -> Cause:
    """With one neighbour and no frame from the node, the two cannot be told apart."""
    neighbour = name(link.ends[node == link.ends[0]])
    text = (
        f"{name(node)} is silent: it is down, or its only known link, to {neighbour}, is dead "
        f"(a capture at {name(node)} would tell)"
    )
    return Cause(Trouble.SILENT_NODE, (node,), text, link.last_reports(), node)


def _probes(voice: Voice) -> list[Packet]:
    return list(voice.probes.probes or ()) if voice.probes else []


def _is_received(voice: Voice) -> bool:
    return voice.probes is not None and voice.probes.twice_s >= _probes(voice)[0].time_s


def _is_signed(voice: Voice) -> bool:
    """And has sent enough probes to tell."""
    signed = Authentication.UNCHECKED, Authentication.VALID
    enough = len(_probes(voice)) == PROBES_KEPT
    form = voice.probes.form if voice.probes else None
    return enough and form is not None and form.authentication in signed
