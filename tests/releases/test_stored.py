"""What users stored with a release opens whole. State and keys: see test_mixed_mesh.py."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from tests.releases.documents import assert_no_key_is_gone, restricted
from tests.releases.versions import CURRENT

DATA = Path(__file__).parent / "data"


@pytest.fixture
def settings(release, tmp_path):
    release.run("etxd", "keygen", tmp_path / "keys")
    return Path(shutil.copy(DATA / "every-key.toml", tmp_path))


@pytest.fixture(scope="module")
def result(release, tmp_path_factory):
    out = tmp_path_factory.mktemp("result")
    release.run("etxlab", "run", DATA / "scenario.toml", "--medium", "sim", "--out", out)
    return out


def test_every_configuration_key_keeps_its_meaning(release, settings):
    old = release.json("etxd", "check", settings)
    assert None not in old.values(), "every-key.toml lacks a key of this release"
    assert restricted(CURRENT.json("etxd", "check", settings), old) == old


def test_the_settings_that_a_release_printed_are_read_back(release, settings):
    printed = settings.with_name("printed.toml")
    printed.write_text(release.run("etxd", "check", settings))
    old = release.json("etxd", "check", printed)
    assert restricted(CURRENT.json("etxd", "check", printed), old) == old


def test_an_upgrade_keeps_the_installed_configuration(release, tmp_path):
    release.run("etxd", "install-service", "wlan7", "--root", tmp_path)
    file = tmp_path / "etc/etxd/etxd.toml"
    written = file.read_bytes()
    CURRENT.run("etxd", "install-service", "--root", tmp_path)
    assert file.read_bytes() == written
    assert CURRENT.json("etxd", "check", file)["interfaces"] == ["wlan7"]


def test_a_scenario_as_run_is_the_same_scenario(release, result):
    for file in (DATA / "scenario.toml", result / "as-run.toml"):
        old = release.json("etxlab", "scenarios", file)
        assert restricted(CURRENT.json("etxlab", "scenarios", file), old) == old


@pytest.mark.parametrize("name", ["paper-fig1", "paper-grid", "paper-slca", "random-12"])
def test_a_named_scenario_is_the_same_network(release, name):
    old = release.json("etxlab", "scenarios", name, "--seed", 3)
    assert restricted(CURRENT.json("etxlab", "scenarios", name, "--seed", 3), old) == old


def test_a_run_is_repeated_with_every_file_and_column(result, tmp_path):
    CURRENT.run("etxlab", "run", result / "as-run.toml", "--medium", "sim", "--out", tmp_path)
    assert {file.name for file in result.iterdir()} <= {file.name for file in tmp_path.iterdir()}
    old, new = (json.loads((out / "result.json").read_text()) for out in (result, tmp_path))
    assert_no_key_is_gone(old, new)
    assert all(flow["delivered"] or flow["throughput_bps"] for flow in new["flows"])
    old, new = (next(csv.reader(lines(out / "flows.csv"))) for out in (result, tmp_path))
    assert set(old) <= set(new)


def test_a_releases_capture_decodes_to_the_same_messages(release, result):
    old, new = (
        list(
            map(
                json.loads, v.run("etxd", "inspect", result / "control.pcap", "--json").splitlines()
            )
        )
        for v in (release, CURRENT)
    )
    assert {"RREQ", "RREP", "LPP", "RESV"} <= {message["type"] for message in old}
    assert restricted(new, old) == old


def test_no_key_of_a_captures_summary_is_gone(release, result):
    words = ("etxd", "inspect", result / "control.pcap", "--summary")
    assert_no_key_is_gone(release.json(*words), CURRENT.json(*words))


def test_an_experiments_saved_runs_give_the_same_report(release, tmp_path):
    words = ("etxlab", "reproduce", "miller", "--seeds", 1, "--duration", 20, "--out", tmp_path)
    words += ("--only", "protocol=hops", "--only", "movement=still")
    old = release.json(*words)
    new = CURRENT.json(*words, "--report-only")
    assert_no_key_is_gone(old, new)
    assert restricted(new["tables"], old["tables"]) == old["tables"]


def lines(path):
    return path.read_text().splitlines()
