"""Captures of real daemons, each with one known fault or none."""

import subprocess
import tarfile

import pytest

from tests.capture.frames import DATA
from tests.capture.line import faults
from tests.capture.story import inspect, listed, summary


def files(name, *nodes):
    return [DATA / "faults" / f"{name}-node{node}.pcap" for node in nodes or (1, 2, 3, 4)]


def shifted(paths, folder):
    for path, offset_s in zip(paths, ("0", "-7200.5", "0.3", "41"), strict=True):
        subprocess.run(["editcap", "-t", offset_s, path, folder / path.name], check=True)
    return [folder / path.name for path in paths]


def merged(paths, folder):
    subprocess.run(["mergecap", "-w", folder / "merged.pcapng", *paths], check=True)
    return [folder / "merged.pcapng"]


@pytest.mark.parametrize("take", [lambda paths, _: paths, shifted, merged])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("firewall", ("not-forwarding", 2)),
        ("large-frames", ("size-limit", 2, 3)),
        ("wrong-key", ("other-key", 3)),
    ],
)
def test_the_fault_is_named_however_the_files_were_taken(tmp_path, take, name, expected):
    result = summary(*take(files(name), tmp_path))
    assert faults(result)[0] == expected
    assert result["messages"] == summary(*files(name))["messages"]
    assert not any(fault["capture_at"] for fault in result["verdict"]["faults"])


# Node 3 is 10.0.0.3. The kinds that name no cause are all that those faults leave to be seen.
PLANTED = {
    "nat": None,
    "fragments-and-a-pause": None,
    "traceroute": None,
    "low-ttl": ("expired-ttl", 3),
    "static-arp": ("wrong-hardware-address", 2, 3),
    "one-address-twice": ("duplicate-address", 4),
    "slow-queue": ("delay", 2),
    "mirror-rule": ("duplicate-packets", 3),
    "static-loop": ("loop", 3, 4),
    "arp-ignored": ("unanswered-arp", 5, 4),
    "tcp-reset": ("rejected", 2),
    "forgotten-connection": ("not-forwarding", 2),
    "ipsec-policy": ("not-forwarding", 4),
    "dropped-fragments": ("not-forwarding", 2),
    "mtu-mismatch": ("unexplained-loss", 2, 3),
    "policer": ("dropping-node", 5),
    "corruption": ("no-answer", 4),
}


@pytest.mark.parametrize("name", PLANTED)
def test_a_fault_planted_on_real_kernels_gets_no_wrong_cause(tmp_path, name):
    with tarfile.open(DATA / "planted" / f"{name}.tar.xz") as archive:
        for member in archive:
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    result = summary(*sorted(tmp_path.iterdir()))
    assert next(iter(faults(result)), None) == PLANTED[name]
    assert result["verdict"]["text"][0].startswith("No fault found") == (PLANTED[name] is None)


def test_the_summary_opens_with_the_verdict_and_counts_each_hop():
    text = " ".join(inspect("--summary", *files("firewall"))[1].split())
    assert text.startswith("Verdict 10.77.0.2 does not forward: 40 pings from 10.77.0.1 to")
    result = summary(*files("firewall"))
    (flow,) = result["traffic"]
    assert flow["nodes"][1] == {"node": "10.77.0.2", "entered": 40, "left": 0}
    assert (flow["lost"][0]["where"], flow["lost"][0]["frames"][0]) == ("node", "2:30")
    assert [file["taken_at"] for file in result["files"]] == [[f"10.77.0.{n}"] for n in range(1, 5)]


def test_large_frames_get_their_size_and_the_remedy():
    result = summary(*files("large-frames"))
    (line,) = result["verdict"]["text"]
    assert "1228 bytes" in line and "those of 84 bytes pass" in line
    assert "probe_size = 1200" in line
    hops = [(hop["packets"], hop["arrived"]) for hop in result["traffic"][0]["hops"]]
    assert hops == [(38, 38), (38, 8), (8, 8)]


def test_the_requests_stop_before_the_node_with_another_key():
    (discovery,) = summary(*files("wrong-key"))["discoveries"]
    assert discovery["stopped_at"] == ["10.77.0.2"]


@pytest.mark.parametrize(
    ("name", "nodes", "expected", "capture_at"),
    [
        ("firewall", [2], ("not-forwarding", 2), None),
        ("firewall", [1], ("unlocated-loss", 1, 2), "10.77.0.2"),
        ("large-frames", [2, 3], ("size-limit", 2, 3), None),
        ("large-frames", [1, 4], ("unlocated-loss", 1, 2), "10.77.0.2"),
        ("wrong-key", [3], ("other-key", 3), None),
        ("wrong-key", [2], ("other-key", 3), None),
    ],
)
def test_fewer_files_name_it_or_ask_for_the_one_that_would(name, nodes, expected, capture_at):
    result = summary(*files(name, *nodes))
    assert faults(result)[0] == expected
    assert result["verdict"]["faults"][0]["capture_at"] == capture_at


def test_a_short_snap_length_loses_only_what_was_cut():
    path = DATA / "faults/healthy-snaplen-96.pcap"
    decoded = [message["type"] for message in listed(path) if "error" not in message]
    assert (decoded.count("RREQ"), decoded.count("RREP")) == (21, 10)
    result = summary(path)
    assert result["trouble"] == []
    assert result["discoveries"][0]["route"]["path"] == [f"10.77.0.{n}" for n in range(1, 5)]


def test_a_capture_on_any_has_every_ping_and_its_next_hop():
    result = summary(DATA / "faults/healthy-any-interface.pcap")
    assert result["trouble"] == []
    assert [(h["from"], h["to"], h["packets"]) for f in result["traffic"] for h in f["hops"]] == [
        ("10.77.0.1", "10.77.0.2", 24),
        ("10.77.0.2", "10.77.0.1", 24),
    ]
