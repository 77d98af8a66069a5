"""Any message of the codec's is shown, whether or not the workbench has heard of it."""

import json
from dataclasses import dataclass, fields

import pytest

from etxd.protocol.addresses import Prefix, format_address, parse_address
from etxd.protocol.wire.codec import EXTENSIONS, MESSAGE_TYPES, decode
from etxd.protocol.wire.extensions import Extension, owned
from etxd.protocol.wire.messages import Message, Notice
from etxlab.ui.anatomy import dissect
from tests.lab.ui.driver import DIAMOND, Driver

A = parse_address("10.0.0.1")


def name(address):
    return "A" if address == A else format_address(address)


@dataclass(frozen=True, slots=True, kw_only=True)
class Rumour(Message):
    TYPE, NAME = 99, "RUMOUR"
    urgent: bool
    stale: bool
    heard_from: tuple
    cost: int


class Seal(Extension):
    prefix: int
    wax: bytes


def test_a_new_message_with_a_new_extension():
    seal = Seal(parse_address("192.168.7.0"), b"\xab")
    rumour = Rumour(urgent=True, stale=False, heard_from=((A, 7),), cost=25000, extensions=(seal,))
    assert dissect(rumour, name) == [
        {
            "title": "RUMOUR",
            "fields": [["flags", "urgent"], ["heard from", "(A, 7)"], ["cost", "2.50"]],
        },
        {"title": "Seal extension", "fields": [["prefix", "192.168.7.0"], ["wax", "ab"]]},
    ]


@pytest.mark.parametrize("kind", MESSAGE_TYPES.values(), ids=lambda kind: kind.NAME)
def test_every_field_of_every_type_is_shown(kind):
    entry = b"\1" * kind.LAYOUT.entry.size
    message = decode(bytes([kind.TYPE]) + b"\1" * kind.LAYOUT.fixed.size + entry)
    shown = json.dumps(dissect(message, name)[0])
    for field in fields(message):
        if field.name != "extensions" and getattr(message, field.name) not in (None, False):
            assert field.name.replace("_", " ") in shown


@pytest.mark.parametrize("kind", EXTENSIONS.values(), ids=lambda kind: kind.__name__)
def test_every_field_of_every_extension_is_shown(kind):
    extension = kind(*kind.VALUE.unpack(b"\1" * kind.VALUE.size))
    shown = json.dumps(dissect(Notice(extensions=(extension,)), name)[1]["fields"])
    assert [f.name for f in fields(kind) if f.name.replace("_", " ") not in shown] == []


def test_an_ipv6_prefix_is_written_as_one():
    notice = Notice(extensions=(owned(Prefix.parse("fd00:7::/48")),))
    assert dissect(notice, name)[1]["fields"] == [["prefix", "fd00:7::"], ["length", "48"]]


def test_a_step_lays_its_message_open_until_time_runs_again():
    page = Driver()
    page.open(DIAMOND)
    page.do("restart", metrics=["hops"])
    page.do("options", playing=False)
    page.do("send", source="S", destination="D")
    page.do("step")
    page.until(lambda: page.page["message"])
    assert page.page["message"]["title"] == "RREQ from S to all"
    assert ["destination", "D"] in page.page["message"]["parts"][0]["fields"]
    page.do("options", playing=True)
    page.until(lambda: page.page["message"] is None)


def test_a_type_without_a_symbol_of_its_own_is_drawn():
    page = Driver()
    page.do("example", key="reservation")
    page.do("next")
    page.until(lambda: any(flight["kind"] == "other" for flight in page.all("flights")))
