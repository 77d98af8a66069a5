"""Compares what tshark shows through the dissector with what `etxd inspect` shows."""

import json
import shutil
import tempfile
from collections import defaultdict
from ipaddress import ip_address
from pathlib import Path

from etxd.capture.dissector import PATH
from tests.capture.frames import tshark
from tests.capture.story import listed

NOT_IN_THE_MESSAGE = {"file", "frame", "time", "timestamp", "from", "to", "ttl", "bytes"}
NOT_IN_THE_MESSAGE |= {"retry", "duplicate_of", "authentication", "type", "extensions", "cut"}
WIRESHARKS_NAMES = {"RREQ": "Route Request", "RREP": "Route Reply", "RERR": "Route Error"}
WIRESHARKS_NAMES["RREP-ACK"] = "Route Reply Acknowledgment"


def dissected(path, *arguments):
    with tempfile.NamedTemporaryFile(suffix=".lua", dir="/tmp") as copy:  # that anyone can read
        shutil.copy(PATH, copy.name)
        Path(copy.name).chmod(0o644)
        return tshark(path, "-X", f"lua_script:{copy.name}", *arguments)


def complaints(path):
    """The frames that Wireshark itself, Lua or the dissector finds fault with."""
    faults = '_ws.lua.error || etxd.malformed || (_ws.malformed && etxd.dialect == "paper")'
    return [int(n) for n in dissected(path, "-Y", faults, "-Tfields", "-eframe.number").split()]


def _fields(message):
    fields = defaultdict(list)
    for key, value in message.items():
        if key in NOT_IN_THE_MESSAGE:
            continue
        if key == "dialect" and message["type"] not in ("RREQ", "RREP"):
            continue
        if not isinstance(value, list):
            fields[f"etxd.{key}"].append(value)
            continue
        for entry in value:
            for column, cell in entry.items():
                fields[f"etxd.{key}.{column}"].append(cell)
    for extension in message["extensions"]:
        fields["etxd.extension.type"].append(extension["type"])
        if extension["name"] not in ("padding", "unknown"):
            for key in extension.keys() - {"name", "type", "value"}:
                fields[f"etxd.{extension['name']}.{key}"].append(extension[key])
    return fields


def _like(ours, text):
    if isinstance(ours, bool):
        return text in ("1", "True")
    if ours is None or isinstance(ours, float):
        return None if text == "inf" else round(float(text), 4)
    if isinstance(ours, str) and ":" in ours:
        return str(ip_address(text))
    return int(text) if isinstance(ours, int) else text.replace(":", "")


def assert_agreement(path):
    """Returns the messages that were compared."""
    messages = listed(path)
    expected = [_fields(message) for message in messages]
    names = sorted({name for fields in expected for name in fields})
    columns = [f"-e{name}" for name in ("frame.number", "_ws.col.Info", *names)]
    packets = json.loads(dissected(path, "-Y", "etxd", "-Tjson", *columns))
    for message, ours, packet in zip(messages, expected, packets, strict=True):
        theirs = packet["_source"]["layers"]
        assert theirs.pop("frame.number") == [str(message["frame"])]
        (info,) = theirs.pop(next(key for key in theirs if key.startswith("_ws.col")))
        assert info.startswith(WIRESHARKS_NAMES.get(message["type"], message["type"]))
        assert theirs.keys() == ours.keys(), message
        for name, values in ours.items():
            shown = [_like(*pair) for pair in zip(values, theirs[name], strict=True)]
            assert shown == values, name
    assert complaints(path) == []
    return messages
