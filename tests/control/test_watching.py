"""What the commands, NetJSON, Prometheus and the log show of three real routers in a line."""

import json
import logging
import re
import signal
import socket
import subprocess
import urllib.error
import urllib.request

import jsonschema
import pytest
from prometheus_client.parser import text_string_to_metric_families

from etxd.control import log
from etxd.control.client import ask
from etxd.control.prometheus import exposition
from etxd.protocol.addresses import Link
from etxd.protocol.events import Dropped, Fault, NeighbourUp
from tests.control.mesh import QUICK, chain
from tests.helpers import ETXD, REPOSITORY, wait_for

SCHEMAS = REPOSITORY.parent / "shared/data/netjson"
LAN = "192.168.8.0/24"


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with chain(tmp_path_factory.mktemp("chain"), "", "", f'announce = "{LAN}"') as nodes:
        yield nodes


def reported(node, *words):
    status, out, err = node.etxd(*words)
    assert status == 0, err
    return json.loads(out)


def test_neighbors_shows_both_delivery_ratios(nodes):
    links = reported(nodes[1], "neighbors", "--json")
    assert [link["address"] for link in links] == ["10.9.0.1", "10.9.0.3"]
    for link in links:
        both_ways = link["forward_delivery"] * link["reverse_delivery"]
        assert link["etx"] == pytest.approx(1 / both_ways, rel=0.01)
    assert re.search(
        r"10.9.0.3 +mesh0 +\d\.\d\d +- +\S+ +\d\.\d\d +\d+% +\d+% ", nodes[1].etxd("neighbors").out
    )


def test_discover_finds_the_route_that_routes_then_lists(nodes):
    found = reported(nodes[0], "discover", "10.9.0.3", "--json")
    assert (found["destination"], found["next_hop"], found["hops"]) == ("10.9.0.3", "10.9.0.2", 2)
    assert found["etx"] >= 2
    routes = {route["destination"]: route for route in reported(nodes[0], "routes", "--json")}
    assert routes["10.9.0.3"]["next_hop"] == "10.9.0.2"
    assert routes[LAN]["gateway"] == "10.9.0.3"
    table = nodes[0].etxd("routes").out
    assert re.search(r"10.9.0.3 +10.9.0.2 +mesh0 +2 ", table)
    assert re.search(r"HOPS +COST +EXPIRES", table)


@pytest.mark.parametrize("address", ["10.9.0.3", "192.168.8.9"])
def test_trace_shows_each_hop_with_its_etx(nodes, address):
    first, second = reported(nodes[0], "trace", address, "--json")["hops"]
    assert (first["address"], second["address"]) == ("10.9.0.2", "10.9.0.3")
    assert second["total_etx"] == pytest.approx(first["etx"] + second["etx"])
    assert re.search(r"2 +10.9.0.3 +\d\.\d\d +\d\.\d\d", nodes[0].etxd("trace", address).out)


@pytest.mark.parametrize(
    ("words", "why"),
    [
        ("discover 10.9.0.77", "found no route to 10.9.0.77; check that it runs etxd"),
        ("trace 203.0.113.1", "no accepted gateway"),
        ("discover 10.9.0.1", "own address"),
    ],
)
def test_a_search_that_fails_says_why(nodes, words, why):
    status, out, err = nodes[0].etxd(*words.split())
    assert (status, out) == (1, "")
    assert why in err


def test_status_counts_what_was_dropped(nodes):
    node = nodes[2]
    ends = {"interface": "mesh0", "source": 0x0A090002, "destination": 0x0A090003, "ttl": 1}
    node.inside(lambda: (node.router.receive(node.now(), b"\x01", **ends), node.flush()))
    status = reported(node, "status", "--json")
    assert (status["state"], status["neighbors"], status["announce"]) == ("routing", 1, [LAN])
    assert status["dropped"]["malformed"] == 1
    assert re.search(r"dropped: malformed +1\n", node.etxd("status").out)


def test_monitor_streams_events_until_interrupted(nodes):
    command = [*ETXD, "monitor", "--json", "--control", nodes[0].socket]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as monitor:
        wait_for(lambda: nodes[0].plane.feed._listeners)
        nodes[0].etxd("discover", "10.9.0.99")
        event = next(e for e in map(json.loads, monitor.stdout) if e["event"] == "search_failed")
        monitor.send_signal(signal.SIGINT)
        assert (monitor.communicate()[1], monitor.returncode) == (b"", 0)
    assert (event["destination"], event["level"]) == ("10.9.0.99", "info")
    assert event["text"].startswith("found no route to 10.9.0.99")


def test_netjson_describes_the_links_and_routes(nodes):
    graph = reported(nodes[1], "neighbors", "--netjson")
    assert (graph["type"], graph["router_id"]) == ("NetworkGraph", "10.9.0.2")
    assert {node["id"] for node in graph["nodes"]} == {"10.9.0.1", "10.9.0.2", "10.9.0.3"}
    ends = [(link["source"], link["target"]) for link in graph["links"]]
    assert ends == [("10.9.0.2", "10.9.0.1"), ("10.9.0.2", "10.9.0.3")]
    nodes[0].etxd("discover", "10.9.0.3")  # the LAN is routed as its owner is
    table = reported(nodes[0], "routes", "--netjson")
    routes = table["routes"]
    # What the specification requires of both kinds of document.
    for document in (graph, table):
        assert all(isinstance(document[key], str) for key in ("protocol", "version", "metric"))
    assert table["type"] == "NetworkRoutes"
    assert all(isinstance(each["cost"], int | float) for each in (*graph["links"], *routes))
    (lan,) = (route for route in routes if route["destination"] == LAN)
    assert (lan["next"], lan["device"], lan["cost"] >= 2) == ("10.9.0.2", "mesh0", True)


@pytest.mark.skipif(not SCHEMAS.is_dir(), reason="needs the schemas from netjson.org")
@pytest.mark.parametrize("metric", ["etx", "hops"])
def test_netjson_meets_the_schemas_of_its_specification(tmp_path, metric):
    with chain(tmp_path, *[f'metric = "{metric}"'] * 2) as (node, _):
        reported(node, "discover", "10.9.0.2", "--json")
        for command, name, items in (
            ("neighbors", "graph", "links"),
            ("routes", "routes", "routes"),
        ):
            document = reported(node, command, "--netjson")
            assert document[items]
            jsonschema.validate(
                document, json.loads((SCHEMAS / f"network-{name}.json").read_text())
            )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def samples(text):
    families = text_string_to_metric_families(text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_metrics_are_served_from_a_reload_until_the_next(nodes):
    node, port = nodes[1], free_port()
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    node.file.write_text(f"{QUICK}prometheus = {port}")
    assert reported(node, "reload", "--json") == {"changed": ["prometheus"]}
    found = samples(fetch(f"http://127.0.0.1:{port}/metrics").read().decode())
    assert found["etxd_neighbors",] == 2
    assert found["etxd_link_etx", "10.9.0.3", "mesh0"] >= 1
    assert 0 < found["etxd_link_delivery_ratio", "10.9.0.3", "mesh0", "reverse"] <= 1
    assert found["etxd_datagrams_sent_total",] > 0
    with pytest.raises(urllib.error.HTTPError, match="404"):
        fetch(f"http://127.0.0.1:{port}/other")

    with socket.create_server(("127.0.0.1", 0)) as taken:
        node.file.write_text(f"{QUICK}prometheus = {taken.getsockname()[1]}\nprobe_size = 99")
        assert "Address already in use" in node.etxd("reload").err
    assert node.config.settings.probe_size == 0
    assert fetch(f"http://127.0.0.1:{port}/metrics").status == 200

    node.file.write_text(QUICK)
    assert node.etxd("reload").status == 0
    with pytest.raises(urllib.error.URLError, match="refused"):
        fetch(f"http://127.0.0.1:{port}/metrics")


def test_metrics_carry_odd_names_and_dead_links(nodes):
    link = ask(nodes[0].socket, "neighbors")[0] | {"interface": 'a"b\\', "etx": None}
    found = samples(exposition(ask(nodes[0].socket, "status"), [link]))
    assert found["etxd_link_etx", "10.9.0.2", 'a"b\\'] == float("inf")


def test_a_flood_leaves_a_short_log_and_hides_nothing_else(tmp_path, caplog):
    caplog.set_level(logging.INFO, "etxd")
    now = [0.0]
    caplog.handler.addFilter(limit := log.RepeatLimit(lambda: now[0]))
    with chain(tmp_path, "") as (node,):
        for source in range(2000):
            node.plane.publish(Dropped(source, Fault.MALFORMED))
        node.plane.publish(NeighbourUp(Link("mesh0", 0x0A090007)))
        now[0] += log.REFILL_S
        node.plane.publish(Dropped(1, Fault.MALFORMED))
    caplog.handler.removeFilter(limit)
    lines = [log.LineFormat(journal=True).format(record) for record in caplog.records]
    assert [line[:3] for line in lines] == ["<4>", "<4>", "<4>", "<6>", "<4>"]
    assert lines[-1].endswith("(1997 more like this were not logged)")


def test_text_from_elsewhere_cannot_forge_a_log_line():
    record = logging.makeLogRecord({"msg": "a\n<0>b", "levelno": logging.INFO})
    assert log.LineFormat(journal=True).format(record) == "<6>a\\n<0>b"
