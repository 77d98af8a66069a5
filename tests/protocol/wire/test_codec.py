"""data/wire-vectors.json holds bytes that ns-3's AODV models and AODV-UU's structures produced."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from etxd.protocol.addresses import parse_address
from etxd.protocol.numbers import INFINITY, UNIT, add_costs, is_newer, lead, link_etx
from etxd.protocol.wire.codec import (
    MAX_DATAGRAM_BYTES,
    MESSAGE_TYPES,
    DecodeError,
    UnknownType,
    decode,
    encode,
    padding,
)
from etxd.protocol.wire.extensions import Age, Opaque
from etxd.protocol.wire.messages import Ack, Dialect, Message

DATA = json.loads((Path(__file__).parent / "data" / "wire-vectors.json").read_text())
VECTORS = {vector["name"]: vector for vector in DATA["vectors"]}
NOT_CANONICAL = {"ns3-rerr-no-delete-wrong-bit"}
FIELDS = {
    "J": "join",
    "R": "repair",
    "G": "gratuitous",
    "D": "destination_only",
    "U": "unknown_sequence",
    "A": "ack_required",
    "N": "no_delete",
    "rreq_id": "request_id",
    "lpp_id": "probe_id",
    "dest": "destination",
    "dest_seq": "destination_sequence",
    "orig": "originator",
    "orig_seq": "originator_sequence",
}
RFC_REQUEST = bytes.fromhex(VECTORS["rfc-rreq-no-flags"]["hex"])
PAPER_REQUEST = bytes.fromhex(VECTORS["paper-rreq-originated"]["hex"])


def plain(value):
    if isinstance(value, list):
        return tuple(map(plain, value))
    return parse_address(value) if isinstance(value, str) else value


@pytest.mark.parametrize("name", VECTORS)
def test_a_vector_decodes_to_its_fields_and_encodes_back(name):
    vector = VECTORS[name]
    data = bytes.fromhex(vector["hex"])
    message = decode(data, Dialect(vector["dialect"]))
    assert vector["type"] == message.NAME
    for key, value in vector["fields"].items():
        assert getattr(message, FIELDS.get(key, key)) == plain(value), key
    assert decode(data) == message, "the dialect shows in the bytes"
    assert (encode(message) == data) == (name not in NOT_CANONICAL)


def test_link_etx_equals_the_table_of_the_papers_code():
    ours = [[link_etx(heard / 10, told / 10) for told in range(11)] for heard in range(11)]
    assert ours == DATA["link_etx"]["table"]


def test_costs_saturate():
    assert add_costs(INFINITY, UNIT) == INFINITY
    assert add_costs(INFINITY - 1, INFINITY - 1) == INFINITY


@pytest.mark.parametrize(
    ("newer", "older"), [(1, 0), (0, 0xFFFFFFFF), (0x80000000, 0x7FFFFFFF), (5, 0xFFFFFFF0)]
)
def test_sequence_numbers_compare_across_the_wrap(newer, older):
    assert lead(newer, older) > 0 > lead(older, newer)
    assert is_newer(newer, older) and not is_newer(older, newer)


@pytest.mark.parametrize("pair", [(1, 2**31 + 2), (3, 2**31 + 2), (0, 2**31), (645, 2**31 - 5)])
def test_numbers_about_half_the_circle_apart_have_no_order(pair):
    assert not is_newer(*pair) and not is_newer(*reversed(pair))


@given(
    st.one_of(
        st.binary(max_size=80),
        st.builds(
            lambda t, rest: bytes([t]) + rest, st.sampled_from(list(MESSAGE_TYPES)), st.binary()
        ),
        st.builds(
            lambda vector, cut, tail: bytes.fromhex(vector["hex"])[:cut] + tail,
            st.sampled_from(DATA["vectors"]),
            st.integers(0, 60),
            st.binary(max_size=24),
        ),
    ),
    st.sampled_from([None, *Dialect]),
)
def test_any_bytes_give_a_message_or_a_typed_error(data, dialect):
    try:
        message = decode(data, dialect)
    except DecodeError:
        return
    assert isinstance(message, Message)
    assert decode(encode(message), dialect) == message


def test_an_unknown_extension_is_kept_unless_it_is_mandatory():
    assert decode(RFC_REQUEST + b"\x63\x02ab").extensions == (Opaque(0x63, b"ab"),)
    with pytest.raises(DecodeError, match="may not be skipped"):
        decode(PAPER_REQUEST + b"\x80\x01a")


def test_a_longer_extension_of_a_later_version_is_read():
    assert decode(PAPER_REQUEST + b"\x11\x04\x00\x07zz").extensions == (Age(7),)


def test_the_overlong_acknowledgement_of_aodv_uu_is_read():
    assert decode(b"\x04" + bytes(49)) == Ack()


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "empty"),
        (RFC_REQUEST[:-1], "has 23 bytes and needs 24"),
        (PAPER_REQUEST + b"\x11\x09\x00", "runs past the end"),
        (b"\x03\x00\x00\x00", "at least one destination"),
        (b"\x07\x00" + bytes(MAX_DATAGRAM_BYTES), "over the limit"),
    ],
)
def test_an_error_names_its_cause(data, words):
    with pytest.raises(DecodeError, match=words):
        decode(data)


def test_an_unknown_type_has_its_own_error():
    with pytest.raises(UnknownType):
        decode(b"\xc8\x00")


@pytest.mark.parametrize("size", [2, 3, 256, 257, 258, 1400])
def test_padding_fills_the_size(size):
    assert len(padding(size)) - size in (0, 1)
    assert decode(PAPER_REQUEST + padding(size)).etx == 0
