"""Read an ns-2 traffic file, as cbrgen.tcl writes it. No Tcl is run."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

from etxd.config.textfile import Table
from etxd.errors import UserError
from etxlab.scenarios.tcl import NODE, as_number, each_command
from etxlab.scenarios.values import MAX_FLOWS

_NAME = r"(\w+(?:\(\w+\))?)"
_CLASS = "(?:Agent/(?:UDP|Null|TCP|TCPSink)|Application/(Traffic/CBR|FTP))"
_FORMS = {
    "new": rf"set {_NAME} \[ ?new {_CLASS} ?\]",
    "pair": rf"set {_NAME} \[ ?\$ns_? create-connection (TCP|CBR) {NODE} \w+ {NODE} \d+ ?\]",
    "ftp": rf"set {_NAME} \[ ?\${_NAME} attach-(?:source|app) FTP ?\]",
    "place": rf"\$ns_? attach-agent {NODE} \${_NAME}",
    "connect": rf"\$ns_? connect \${_NAME} \${_NAME}",
    "attach": rf"\${_NAME} attach-agent \${_NAME}",
    "set": rf"\${_NAME} set (packetSize_|interval_|rate_|maxpkts_|random_|window_|fid_) (\S+)",
    "switch": rf"\${_NAME} (start|stop)",
}
_RATE = re.compile(r"([\d.]+)([kKmM]?)([bB]?)")
_PREFIXES = {"": 1, "k": 1e3, "m": 1e6}
# ns-2's defaults.
CBR_BYTES, CBR_BPS, TCP_BYTES = 210, 448_000, 1000
UNMODELLED = {
    "random_": "its packets go at even intervals, whatever `random_` says",
    "window_": "TCP chooses its own window, whatever `window_` says",
}


@dataclass
class _Object:
    """An agent or an application; `create-connection CBR` makes one that is both."""

    line: int
    protocol: str | None = None  # of an application
    node: int | None = None
    peer: "_Object | None" = None
    agent: "_Object | None" = None
    numbers: dict[str, float] = field(default_factory=dict)


def parse_traffic(text: str, source: str, until_s: float) -> tuple[list[Table], list[str]]:
    """The flows that start within the run, with a scenario's keys; and notes for the user."""
    reader = _Reader()
    each_command(text, source, reader.obey)
    started = [each for each in reader.applications if "start" in each.numbers]
    if not started:
        raise UserError(f"{source} starts no flow; give a file that ns-2's cbrgen.tcl wrote")
    flows = [_flow(each, source) for each in started if each.numbers["start"] < until_s]
    used = {key for each in reader.objects.values() for key, n in each.numbers.items() if n}
    notes = [f"{source}: {note}" for key, note in UNMODELLED.items() if key in used]
    if late := len(started) - len(flows):
        notes.append(
            f"{late} of the {len(started)} flows in {source} start after the run ends, at "
            f"{until_s:g} s; lengthen `duration`"
        )
    return flows, notes


class _Reader:
    def __init__(self) -> None:
        self.objects: dict[str, _Object] = {}
        self.applications: list[_Object] = []

    def obey(self, line: int, at_s: float | None, command: str) -> None:
        found = ((form, re.fullmatch(pattern, command)) for form, pattern in _FORMS.items())
        form, match = next(((form, match) for form, match in found if match), ("", None))
        if match is None or (at_s is not None and form != "switch"):
            raise ValueError("this is not a line that ns-2's cbrgen.tcl writes")
        first, *rest = match.groups()
        if form == "new":
            self._add(first, _Object(line, {"Traffic/CBR": "udp", "FTP": "tcp"}.get(rest[0])))
        elif form == "pair":
            protocol = "udp" if rest[0] == "CBR" else None
            self._add(
                first, _Object(line, protocol, int(rest[1]), _Object(line, node=int(rest[2])))
            )
        elif form == "ftp":
            self._add(first, _Object(line, "tcp", agent=self._known(rest[0])))
        elif form == "place":
            self._known(rest[0]).node = int(first)
        elif form == "connect":
            self._known(first).peer = self._known(rest[0])
        elif form == "attach":
            self._known(first).agent = self._known(rest[0])
        elif form == "set":
            self._known(first).numbers[rest[0]] = _value(*rest)
        elif self._known(first).protocol is None or rest[0] in self._known(first).numbers:
            raise ValueError(f"only an application can {rest[0]}, and only once")
        else:
            self._known(first).numbers[rest[0]] = at_s or 0.0

    def _add(self, name: str, made: _Object) -> None:
        self.objects[name] = made
        if made.protocol:
            self.applications.append(made)
        if len(self.applications) > MAX_FLOWS:
            raise ValueError(f"there are more flows than the limit of {MAX_FLOWS}")

    def _known(self, name: str) -> _Object:
        if name not in self.objects:
            raise ValueError(f"${name} has not been made")
        return self.objects[name]


def _value(key: str, word: str) -> float:
    if key == "rate_" and (rate := _RATE.fullmatch(word)):
        value = as_number(rate[1]) * _PREFIXES[rate[2].lower()] * (8 if rate[3] == "B" else 1)
    else:
        value = as_number(word, math.inf)
    if value <= 0 and key not in ("random_", "fid_"):
        raise ValueError(f"{key} must be above 0")
    return value


def _flow(application: _Object, source: str) -> Table:
    agent, numbers = application.agent or application, application.numbers
    where = f"{source}, line {application.line}"
    if agent.node is None or agent.peer is None or agent.peer.node is None:
        raise UserError(f"{where}: this application has no agent that connects two nodes")
    flow: dict[str, Any] = {
        "source": agent.node,
        "destination": agent.peer.node,
        "protocol": application.protocol,
        "start": numbers["start"],
        "size": agent.numbers.get("packetSize_", TCP_BYTES),
    }
    stop_s = numbers.get("stop", math.inf)
    if application.protocol == "udp":
        size = numbers.get("packetSize_", CBR_BYTES)
        interval_s = numbers.get("interval_", size * 8 / numbers.get("rate_", CBR_BPS))
        flow |= {"size": size, "rate": f"{size * 8 / interval_s:.0f}bit"}
        # Half an interval after the last packet, so that rounding adds none.
        last_s = numbers["start"] + (numbers.get("maxpkts_", math.inf) - 0.5) * interval_s
        stop_s = min(stop_s, last_s)
    return Table(flow | ({"stop": stop_s} if stop_s < math.inf else {}), where)
