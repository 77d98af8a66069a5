"""The layers, the dissector and `etxd inspect` against real daemons and the real tcpdump."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from etxlab.live.routing import Etxd
from etxlab.media.veth import open_session
from etxlab.options import RunOptions
from etxlab.scenarios.model import Flow, Link, LinkEvent, Node
from tests.capture.story import dotted, kinds, summary
from tests.capture.wireshark import assert_agreement
from tests.lab.networks import PATIENCE_S, scenario

pytestmark = pytest.mark.kernel

LINE = [Link("1", "2"), Link("2", "3")]


def run_until_shown(session, capture, condition):
    """Goes on until the summary of the capture so far meets the condition."""
    limit_s = session.clock.now_s + PATIENCE_S
    while True:
        session.advance(session.clock.now_s + 1)
        if capture.stat().st_size and condition(summary(capture)):
            return
        assert session.clock.now_s < limit_s, summary(capture)["verdict"]["text"]


def carries_data(result, *link):
    hops = (hop for flow in result["traffic"] for hop in flow["hops"])
    return any([hop["from"], hop["to"]] == dotted(*link) and hop["packets"] >= 20 for hop in hops)


def test_a_peer_scripted_with_the_layers_gets_a_route():
    mesh = replace(scenario(LINE), nodes=(Node("1", running=False), Node("2"), Node("3")))
    with open_session(mesh, RunOptions(settings={"behaviour": "paper"}), Etxd()) as session:
        session.start()
        script = Path(__file__).with_name("scripted_peer.py")
        peer = session.network.nodes["1"]
        peer.ip("address replace 10.0.0.1/16 dev mesh0")  # so that its kernel answers ARP
        output = peer.run(sys.executable, str(script), *dotted(1, 2, 3))
        reply = json.loads(output)
        assert 10_000 <= reply.pop("etx") < 0xFFFFFF
        assert reply == {"originator": "10.0.0.1", "destination": "10.0.0.3", "hop_count": 1}
        route_back = session.network.nodes["3"].run("ip", "route", "get", "10.0.0.1")
        assert "via 10.0.0.2" in route_back


@pytest.mark.parametrize("keyed", [False, True], ids=["open", "keyed"])
def test_a_healthy_mesh_raises_nothing(tmp_path, keyed):
    (key := tmp_path / "key").write_text("a secret that is long enough to be no worry\n")
    key.chmod(0o600)
    options = RunOptions(settings={"key_file": str(key)} if keyed else {})
    with open_session(scenario(LINE, [Flow("1", "3", 2)]), options, Etxd()) as session:
        session.record(capture := tmp_path / "mesh.pcap")
        session.start()
        run_until_shown(session, capture, lambda result: carries_data(result, 2, 3))
    result = summary(capture, *(["--key-file", key] if keyed else []))
    assert (result["trouble"], result["warnings"]) == ([], [])
    assert dotted(1, 2, 3) in [d["route"]["path"] for d in result["discoveries"] if d["route"]]
    hops = [[hop["from"], hop["to"]] for hop in result["traffic"][0]["hops"]]
    assert hops == [dotted(1, 2), dotted(2, 3)]
    verdicts = {message["authentication"] for message in assert_agreement(capture)}
    assert verdicts == {"unchecked" if keyed else "none"}


def test_a_broken_mesh_raises_the_right_things(tmp_path):
    links = [Link("1", "2"), Link("1", "3", loss=(0, 1)), Link("1", "4"), Link("1", "5")]
    mesh = scenario(links, [Flow("1", "2", 1)])
    mesh = replace(mesh, nodes=(*mesh.nodes[:3], Node("4", settings={"metric": "hops"}), Node("5")))
    capture = tmp_path / "mesh.pcap"
    expected = ["dead-link", "mixed-dialects", "one-way-link", "unanswered-discovery"]
    with open_session(mesh, RunOptions(), Etxd()) as session:
        session.record(capture)
        session.start()
        run_until_shown(session, capture, lambda result: carries_data(result, 1, 2))
        session.add_event(LinkEvent(session.clock.now_s, "1", "2", (1, 1)))
        run_until_shown(session, capture, lambda result: set(kinds(result)) >= set(expected))
    result = summary(capture)
    assert kinds(result) == expected
    blamed = {f["kind"]: sorted(*f["at"]) for f in result["trouble"] if "-link" in f["kind"]}
    assert blamed == {"dead-link": dotted(1, 2), "one-way-link": dotted(1, 3)}
    assert "10.0.0.2" in [each["destination"] for each in result["breaks"]]


@pytest.mark.parametrize("link_type", ["LINUX_SLL", "LINUX_SLL2"])
def test_tcpdump_can_be_piped_in_live(link_type):
    pipe = subprocess.PIPE
    tcpdump = ["tcpdump", "-U", "-i", "any", "-y", link_type, "-w", "-"]
    with open_session(scenario(LINE[:1]), RunOptions(), Etxd()) as session:
        session.start()
        source = session.network.nodes["1"].spawn(tcpdump, stdout=pipe, stderr=subprocess.DEVNULL)
        command = [sys.executable, "-m", "etxd", "inspect", "-", "--json", "--type", "LPP"]
        with source.stdout, subprocess.Popen(command, stdin=source.stdout, stdout=pipe) as reader:
            try:
                senders = set()
                while len(senders) < 2:
                    senders.add(json.loads(reader.stdout.readline())["from"])
            finally:
                reader.kill()
    assert senders == set(dotted(1, 2))
