"""The command and its server, from outside."""

import asyncio
import http.client
from urllib.parse import urlsplit

import aiohttp
import pytest

from etxlab.ui.server import serving
from etxlab.ui.workbench import Workbench
from tests.lab.networks import etxlab
from tests.lab.ui.serving import workbench


@pytest.fixture(scope="module")
def url():
    with workbench("paper-fig1") as url:
        yield url


def fetch(url, path, method="GET", body=None, token=None, **headers):
    token = urlsplit(url).fragment if token is None else token
    path += f"{'&' if '?' in path else '?'}token={token}"
    connection = http.client.HTTPConnection(urlsplit(url).netloc)
    connection.request(method, path, body, headers)
    response = connection.getresponse()
    return response.status, response.read().decode()


def test_it_listens_on_loopback_and_answers_to_its_own_names(url):
    assert urlsplit(url).hostname == "127.0.0.1"
    assert fetch(url, "/")[0] == 200
    assert fetch(url, "/", Host="localhost:9000", Origin="http://localhost:9000")[0] == 200


@pytest.mark.parametrize("path", ["/", "/live", "/scenario", "/static/main.js"])
@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "mesh.example"},
        {"Host": "localhost.mesh.example"},
        {"Origin": "http://mesh.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_a_foreign_host_or_origin_is_refused(url, path, headers):
    assert fetch(url, path, **headers)[0] == 403


@pytest.mark.parametrize("token", ["", "wrong", "%C3%A9"])
@pytest.mark.parametrize(
    "asked", ["GET /live", "GET /scenario", "PUT /scenario", "GET /catalogue", "GET /enter"]
)
def test_nothing_is_shown_or_changed_without_the_token(url, asked, token):
    method, path = asked.split()
    assert fetch(url, path, method, token=token)[0] == 403


def test_the_address_that_a_browser_is_started_with_works_once():
    async def enter_twice():
        async with serving(Workbench(), 0) as addresses, aiohttp.ClientSession() as session:
            first, second = [await session.get(addresses.once, allow_redirects=False) for _ in "12"]
            assert addresses.page.endswith(first.headers["Location"]) and second.status == 403
            assert urlsplit(addresses.page).fragment not in addresses.once

    asyncio.run(enter_twice())


def test_a_file_past_the_limit_is_refused_and_the_network_kept(url):
    status, text = fetch(url, "/scenario?name=big.toml", "PUT", b"#" * ((8 << 20) + 1))
    assert (status, text) == (400, "big.toml is larger than a scenario may be (8 MiB)")
    assert "Fig. 1" in fetch(url, "/scenario")[1]


def test_nonsense_on_the_socket_is_answered_and_the_socket_stays_open(url):
    async def converse():
        live = url.replace("#", "live?token=")
        async with aiohttp.ClientSession() as session, session.ws_connect(live) as socket:
            problems = []
            for text in ("{", "[]", "{}", '{"do": "move", "node": {}}'):
                await socket.send_str(text)
                while "problem" not in (answer := await socket.receive_json()):
                    pass
                problems.append(answer["problem"])
            return problems

    expected = ("JSON", "must hold a JSON object", "do is missing", "must be a node's name")
    for problem, words in zip(asyncio.run(converse()), expected, strict=True):
        assert words in problem


def test_a_port_in_use_is_explained(url):
    port = urlsplit(url).port
    second = etxlab("ui", "--no-browser", "--port", port)
    assert second.returncode == 1
    assert second.stderr.startswith(f"etxlab: port {port} is in use; choose another with --port")


def test_a_socket_without_a_daemon_is_explained(tmp_path):
    run = etxlab("ui", "--no-browser", "--port", 0, "--attach", tmp_path / "none")
    assert run.returncode == 1
    assert run.stderr.startswith(f"etxlab: no daemon is running at {tmp_path}/none")
