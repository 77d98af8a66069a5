"""Files, rates and durations as people write them."""

import codecs
import json

import pytest

from etxd.config.keyfile import read_keys
from etxd.config.textfile import read_json
from etxd.config.units import format_duration, format_rate, parse_duration, parse_rate
from etxd.errors import UserError
from etxd.tables import format_table
from tests.control.mesh import etxd

CLEAN = '# Côté château\ninterfaces = ["mesh0"]\nmetric = "hops"  # é\ncapacity = "5mbit"\n'
SAVED = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "trailing spaces": lambda text: text.replace("\n", " \t\n").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
}


@pytest.fixture(params=SAVED)
def save(request, tmp_path):
    def write(text):
        (tmp_path / "saved").write_bytes(SAVED[request.param](text))
        return tmp_path / "saved"

    return write


def test_a_configuration_reads_the_same_however_it_was_saved(save):
    settings = json.loads(etxd("check", save(CLEAN), "--json").out)
    wanted = {"interfaces": ["mesh0"], "metric": "hops", "capacity": "5mbit"}
    assert wanted.items() <= settings.items()


def test_keys_read_the_same_however_they_were_saved(save):
    assert read_keys(save("# clés\nfirst one\n\nsecond\n")) == (b"first one", b"second")


def test_json_reads_the_same_however_it_was_saved(save):
    assert read_json(save('{\n "nodes": [1, 2]\n}\n')).values == {"nodes": [1, 2]}


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ('\nkey_file = "clés"'.encode("cp1252"), "line 2, has a character in an unknown encoding"),
        ("metric = “etx”".encode(), "curly quotes"),
        (b"metric = etx", 'put text in "quotes"'),
        (b"prefix = 10.0.0.0/24", 'put text in "quotes"'),
        (b"local_repair = True", "true or false, in lower case"),
        (b"probe_interval = 0,5", "a point for decimals"),
        (b"\x7fELF\x02\x01\x01\0\0\0", "not a text file"),
        (b"#" * 530_000, "larger than the limit of 512 KiB"),
        (b"a = " + b"[" * 30_000, "nested too deeply"),
        (b"a" + b".a" * 30_000 + b" = 1", "nested too deeply"),
        (b"table = 0x" + b"f" * 9000, "not a huge number"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_trusted_is_refused_with_the_cause(tmp_path, data, words):
    (tmp_path / "bad.toml").write_bytes(data)
    status, out, err = etxd("check", tmp_path / "bad.toml")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert words in err
    assert "bad.toml" in err


@pytest.mark.parametrize(
    ("path", "words"),
    [("/dev/zero", "larger than"), ("/", "Is a directory"), ("/no/such", "No such file")],
)
def test_what_is_no_file_is_refused(path, words):
    assert words in etxd("check", path).err


def test_an_accent_in_a_secret_is_the_same_key_composed_or_not(tmp_path):
    (tmp_path / "keys").write_text("cle\u0301\ncl\u00e9\n", encoding="utf-8")
    assert read_keys(tmp_path / "keys") == ("clé".encode(),)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"# nothing\n\n", "holds no key"),
        (b"ok\nsesam\xe9\n", "line 2"),
        (b"".join(b"sesam%d\n" % n for n in range(9)), "at most 8"),
    ],
)
def test_a_bad_key_file_is_refused_without_quoting_it(tmp_path, data, words):
    (tmp_path / "keys").write_bytes(data)
    with pytest.raises(UserError, match=words) as refusal:
        read_keys(tmp_path / "keys")
    assert "sesam" not in str(refusal.value).replace(str(tmp_path), "")


@pytest.mark.parametrize("text", ["5mbit", "5 Mbit", " 5 MBit/s", "5Mbps", "5000kbit", ".005 Gb/s"])
def test_rates_have_many_spellings(text):
    assert parse_rate(text) == 5_000_000


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("5", "no unit"),
        ("5MB/s", "bytes"),
        ("5 MBps", "bytes"),
        ("1,5mbit", "a point for decimals"),
        ("5m", "not a unit"),
        ("0mbit", "not between"),
        ("-5mbit", "not a rate"),
    ],
)
def test_an_ambiguous_rate_is_refused(text, words):
    with pytest.raises(ValueError, match=words):
        parse_rate(text)


def test_rates_and_durations_in_both_directions():
    assert [format_rate(n) for n in (100, 1500, 20_000_000)] == ["100bit", "1.5kbit", "20mbit"]
    assert [parse_duration(t) for t in ("250ms", "1.5", "2 Min", "1h")] == [0.25, 1.5, 120, 3600]
    shown = [format_duration(s) for s in (0, 0.25, 10, 200, 7260, 1_051_200)]
    assert shown == ["0s", "250ms", "10s", "3m 20s", "2h 1m", "12d 4h"]


def test_tables_align_and_defuse_their_text():
    assert format_table(["NAME", "ETX"], [["網", 10.0], ["a\x1b[m", None]]).split("\n") == [
        "NAME       ETX",
        "網       10.00",
        "a\\x1b[m      -",
    ]
