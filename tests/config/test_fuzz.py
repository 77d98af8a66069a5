"""Every parser of the operator's input gives a value or a clear refusal, whatever it is fed."""

import json
import os
import socket
from contextlib import suppress

import pytest
import tomli_w
from hypothesis import example, given, settings
from hypothesis import strategies as st

from etxd.commands.run import format_settings
from etxd.config.file import parse_config
from etxd.config.keyfile import parse_keys
from etxd.config.settings import INTERFACE_KEYS, KEYS
from etxd.config.textfile import decode, parse_json, parse_toml
from etxd.config.units import format_rate, parse_duration, parse_rate
from etxd.control.prometheus import response
from etxd.control.unixsocket import address_of
from etxd.errors import UserError
from etxd.protocol.policy import Policy
from tests.control.mesh import chain
from tests.helpers import REPOSITORY

fuzz = settings(max_examples=int(os.environ.get("FUZZ_EXAMPLES", "150")))

EXAMPLE = (
    (REPOSITORY / "systemd/etxd.toml").read_bytes().replace(b"\n#", b"\n").replace(b"\n ", b"\n#")
)
PIECES = [*"0159.,/:[]- ", "10.0.0.0", "/24", "::1", "mbit", "K", "ms", "etx", "٣", "²", "\x7f"]
plausible = st.lists(st.sampled_from(PIECES), max_size=5).map("".join)
scalars = st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | plausible
values = (
    scalars
    | st.dates()
    | st.lists(scalars, max_size=3)
    | st.dictionaries(plausible, scalars, max_size=2)
)
sections = st.dictionaries(st.sampled_from(list(INTERFACE_KEYS)), values, max_size=2)
documents = st.dictionaries(
    st.sampled_from([*KEYS, "interface", ""]), values, max_size=2
) | st.builds(lambda name, own: {"interface": {name: own}}, plausible, sections)


@st.composite
def damaged(draw, data):
    start = draw(st.integers(0, len(data)))
    return data[:start] + draw(st.binary(max_size=4)) + data[start + draw(st.integers(0, 9)) :]


@fuzz
@given(st.binary() | damaged(EXAMPLE) | damaged(b'{"a": [1, {"b": "\\ud800"}]}'))
@example(b"9" * 5000)
@example(b"[" * 5000)
@example(b"a = 0x" + b"f" * 5000 + b" # \xff")
@example(b"a" + b".a" * 3000 + b"= 1 # \xff")
def test_any_bytes_as_a_file(data):
    for parse in (lambda *text: parse_config(parse_toml(*text)), parse_json, parse_keys):
        try:
            parse(decode(data, "FILE"), "FILE")
        except UserError as refusal:
            assert str(refusal).startswith("FILE")


@fuzz
@given(documents)
@example({"key_file": "\x7f"})
@example({"interface": {"\x7f": {}}})
@example({"capacity": "1234567bit"})
def test_settings_that_are_accepted_work_and_can_be_written_back(document):
    try:
        config = parse_config(parse_toml(tomli_w.dumps(document), "FILE"))
    except UserError as refusal:
        assert str(refusal).startswith("FILE: ")
        return
    assert Policy.of(config.settings).route_timeout_s > 0
    assert parse_config(parse_toml(format_settings(config.document()), "FILE")) == config


@fuzz
@given(st.text() | plausible)
def test_any_text_as_a_quantity(text):
    with suppress(ValueError):
        assert parse_duration(text) >= 0
    with suppress(ValueError):
        assert parse_rate(text) >= 1


@fuzz
@given(st.integers(1, 10**12))
def test_a_rate_reads_back_as_it_is_shown(rate_bps):
    assert parse_rate(format_rate(rate_bps)) == pytest.approx(rate_bps, rel=1e-3)


@fuzz
@given(st.binary() | damaged(b"GET /metrics?a HTTP/1.1\r\nHost: a\r\n\r\n"))
def test_any_bytes_as_an_http_request(head):
    reply = response(head, lambda: "the page")
    assert reply.startswith(b"HTTP/1.1 200" if reply.endswith(b"the page") else b"HTTP/1.1 ")
    assert b"/metrics" in head or b"the page" not in reply


def test_any_line_on_the_control_socket(tmp_path):
    names = st.sampled_from(["status", "routes", "discover", "trace"]) | scalars
    requests = st.builds(
        lambda r, a: json.dumps({"request": r, "address": a}).encode(), names, scalars
    )

    @fuzz
    @given(st.binary() | requests | damaged(b'{"request": "neighbors"}'))
    def check(line):
        with socket.socket(socket.AF_UNIX) as client, address_of(node.socket) as address:
            client.connect(address)
            client.sendall(line + b"\n")
            with client.makefile("rb") as replies:
                assert list(json.loads(next(filter(bytes.strip, replies)))) in (
                    ["result"],
                    ["error"],
                )

    with chain(tmp_path, "") as (node,):
        check()
