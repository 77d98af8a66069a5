"""Who may use the control socket, and what a bad client can cost."""

import json
import os
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from etxd.control import server
from etxd.control.client import ask
from etxd.control.unixsocket import address_of, listening_at
from etxd.errors import UserError
from etxd.protocol.addresses import Link, Prefix
from etxd.protocol.events import Purpose, SearchFailed
from etxd.protocol.views import RouteView
from tests.control.mesh import chain
from tests.helpers import wait_for

# The imports come first, since another user may not be able to read this installation.
AS_USER = """
import os, sys
from etxd.cli import build_parser, main
build_parser()
os.setgroups([]), os.setgid(int(sys.argv[1])), os.setuid(65534)
sys.exit(main(["reload", "--control", sys.argv[2]]))
"""


@pytest.fixture
def node(tmp_path):
    with chain(tmp_path, "") as (node,):
        yield node


@pytest.fixture
def connect(node):
    with ExitStack() as stack:

        def connect(data=b""):
            client = stack.enter_context(socket.socket(socket.AF_UNIX))
            with address_of(node.socket) as address:
                client.connect(address)
            client.settimeout(60)
            client.sendall(data)
            return stack.enter_context(client.makefile("rb"))

        yield connect


@pytest.mark.kernel
def test_only_root_and_the_daemons_group_get_in():
    previous = os.umask(0)
    with tempfile.TemporaryDirectory() as folder, chain(Path(folder), "") as (node,):
        os.umask(previous)
        Path(folder).chmod(0o755)
        member, stranger = (
            subprocess.run(
                [sys.executable, "-c", AS_USER, str(group), node.socket], capture_output=True
            )
            for group in (os.getgid(), 65534)
        )
    assert (member.returncode, stranger.returncode) == (0, 1)
    assert b"permission denied" in stranger.stderr


def test_silent_clients_past_the_limit_make_way(node, connect, monkeypatch):
    monkeypatch.setattr("etxd.control.listener.CLIENT_PATIENCE_S", 3600)
    silent = [connect(b'{"request": "sta') for _ in range(server.MAX_CLIENTS + 20)]
    assert ask(node.socket, "status")["address"] == node.address
    assert silent[0].read() == b""


def test_a_long_reply_arrives_whole_while_another_is_left_unread(node, connect):
    hop = Link("mesh0", 0x0A090002)
    views = [
        RouteView(Prefix(0x0A000000 + n, 32), hop, 2, 2.0, 2.0, 1, 5, False) for n in range(10_000)
    ]
    node.router.routes = lambda now: views
    connect(b'{"request": "routes"}\n')
    routes = ask(node.socket, "routes")
    assert (len(routes), routes[-1]["destination"]) == (10_000, "10.0.39.15")


def test_a_monitor_that_stalls_misses_events_and_is_told_how_many(node, connect):
    monitor = connect(b'{"request": "monitor"}\n')
    assert json.loads(monitor.readline()) == {"result": None}
    event = SearchFailed(1, Purpose.TRAFFIC, 3)
    node.inside(lambda: [node.plane.publish(event) for _ in range(10_000)])
    assert ask(node.socket, "status")["events"]["search_failed"] == 10_000

    sent, received = 10_000, 0
    while (line := json.loads(monitor.readline()))["event"] != "missed":
        received += 1
        if received % 50 == 0:  # news of the gap comes with the next event that fits
            node.inside(lambda: node.plane.publish(event))
            sent += 1
    assert received < 5000
    assert 10_000 <= received + line["count"] <= sent


def test_monitors_are_limited_and_their_places_are_given_back(node, connect):
    def attach():
        return json.loads(connect(b'{"request": "monitor"}\n').readline())

    for _ in range(server.MAX_MONITORS + 1):
        with socket.socket(socket.AF_UNIX) as client, address_of(node.socket) as address:
            client.connect(address)
            client.sendall(b'{"request": "monitor"}\n')
            assert json.loads(client.recv(100)) == {"result": None}
        wait_for(lambda: not node.plane.feed._listeners)
    assert [attach() for _ in range(server.MAX_MONITORS)] == [
        {"result": None}
    ] * server.MAX_MONITORS
    assert "monitors are attached already" in attach()["error"]


@pytest.mark.parametrize(
    ("request_line", "words"),
    [
        (b"status\n", "not valid JSON"),
        (b"[]\n", "must hold a JSON object"),
        (b"{}\n", "request is missing"),
        (b'{"request": "dance"}\n', "does not know 'dance'"),
        (b'{"request": "discover", "address": 7}\n', "address must be text"),
        (b"x" * 20_000, "longer than 8192 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_is_told_so(connect, request_line, words):
    assert words in json.loads(connect(request_line).readline())["error"]


def test_a_second_daemon_is_refused_and_the_first_unharmed(node):
    with (
        pytest.raises(UserError, match="another etxd is already running"),
        listening_at(node.socket),
    ):
        pass
    assert ask(node.socket, "routes") == []


def test_a_dead_daemons_socket_is_replaced_but_no_other_file(tmp_path):
    path = tmp_path / "control"
    with socket.socket(socket.AF_UNIX) as dead, address_of(path) as address:
        dead.bind(address)
    with listening_at(path):
        assert path.is_socket()
    assert not path.exists()
    path.write_text("precious")
    with pytest.raises(UserError, match="not a socket"), listening_at(path):
        pass
    assert path.read_text() == "precious"


def test_a_path_too_long_for_a_socket_address_works(tmp_path):
    (folder := tmp_path / ("deep" * 30)).mkdir()
    with chain(folder, "") as (node,):
        assert node.etxd("status").status == 0


def test_a_daemon_that_hangs_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr("etxd.control.client.PATIENCE_S", 1)
    with listening_at(tmp_path / "hung"), pytest.raises(UserError, match="has not answered"):
        ask(tmp_path / "hung", "status")
