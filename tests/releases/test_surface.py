"""Nothing that a release offered is gone: commands, flags, JSON keys, metrics and scapy layers."""

import json
import re
from functools import cache
from pathlib import Path

import pytest

import etxd.cli
import etxlab.cli
from tests.kernel.rig import CONTROL, eventually
from tests.releases.daemons import alternate, answer
from tests.releases.documents import assert_no_key_is_gone
from tests.releases.versions import CURRENT

SCENARIO = Path(__file__).parent / "data/scenario.toml"
METRICS_URL = "http://127.0.0.1:9654/metrics"


@cache
def surface(version):
    return json.loads(version.python(Path(__file__).with_name("surface.py")))


def test_no_command_flag_or_choice_is_gone(last_release):
    old = set(surface(last_release)["commands"])
    assert {"etxd reserve add --dscp", "etxd neighbours", "etxlab run --medium ns3"} <= old
    unlisted = old - set(surface(CURRENT)["commands"])
    choices = {each for each in unlisted if re.search(r" --\S+ \w", each)}
    assert unlisted - choices == set()
    # A flag that has gained free-form values may list none. The parser must still take these.
    for program, *words in map(str.split, choices):
        with pytest.raises(SystemExit) as ending:
            {"etxd": etxd.cli, "etxlab": etxlab.cli}[program].main([*words, "--help"])
        assert ending.value.code == 0, words


def test_no_scapy_layer_or_field_is_gone_and_each_builds_the_same_bytes(last_release):
    old, new = surface(last_release)["layers"], surface(CURRENT)["layers"]
    assert "originator" in old["RREQ"]["fields"]
    assert old.keys() - new.keys() == set()
    for name, layer in old.items():
        assert set(layer["fields"]) <= set(new[name]["fields"]), name
        assert layer["bytes"] == new[name]["bytes"], name


@pytest.mark.parametrize(
    ("command", "key"), [("bench --list", "trial"), ("scenarios", "name"), ("reproduce", "name")]
)
def test_nothing_that_can_be_chosen_by_name_is_gone(last_release, command, key):
    old, new = (version.json("etxlab", *command.split()) for version in (last_release, CURRENT))
    assert_no_key_is_gone(old, new)
    assert {entry[key] for entry in old} <= {entry[key] for entry in new}


@pytest.mark.parametrize(
    "words",
    [
        ("run", SCENARIO, "--medium", "sim"),
        ("sweep", "line-3", "--seeds", 2, "--jobs", 1, "--metric", "hops,etx"),
        ("loops", "--histories", 1, "--jobs", 1),
        ("scale", 3),
    ],
    ids=lambda words: words[0],
)
def test_no_json_key_of_the_lab_is_gone(last_release, words):
    assert_no_key_is_gone(last_release.json("etxlab", *words), CURRENT.json("etxlab", *words))


@pytest.mark.kernel
def test_no_json_key_or_metric_of_a_running_daemon_is_gone(rig, last_release):
    old, new = pair = rig.chain(2)
    settings = 'metric = "ett"\ncapacity = "10mbit"\nprometheus = true\nroute_timeout = 600'
    alternate(pair, (last_release, CURRENT), settings=settings)
    old.reaches(new.address)
    flow = ("--protocol", "udp", "--port", "5004", "--rate", "1mbit")
    for words in (
        ("discover", "{peer}"),
        ("routes",),
        ("routes", "--netjson"),
        ("trace", "{peer}"),
        ("neighbors",),
        ("neighbors", "--netjson"),
        ("reserve", "add", "--to", "{peer}", *flow),
        ("reserve", "list"),
        ("reload",),
        ("status",),
    ):
        assert_no_key_is_gone(
            answer(old, *(word.format(peer=new.address) for word in words)),
            answer(new, *(word.format(peer=old.address) for word in words)),
        )
    assert metrics(old) and metrics(old) <= metrics(new)
    assert_no_key_is_gone(failed_search(old), failed_search(new))


def metrics(box):
    return set(re.findall(r"# TYPE (\w+ \w+)", box.run("busybox", "wget", "-qO-", METRICS_URL)))


def failed_search(box):
    """As `etxd monitor` tells of it."""
    path = box.directory / "events"
    with path.open("w") as events:
        command = box.version.command("etxd", "monitor", "--json", "--control", CONTROL)
        box.spawn(command, stdout=events)
    eventually(lambda: box.pings("10.0.0.99") or "search_failed" in path.read_text(), "an event")
    lines = path.read_text().splitlines()
    return json.loads(next(line for line in lines if "search_failed" in line))
