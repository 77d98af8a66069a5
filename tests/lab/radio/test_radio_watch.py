"""The path from a driver's figures to the router."""

import asyncio
import json
import threading
import time
from dataclasses import replace

import pytest

from etxd.linux.host.devices import Device, Host
from etxd.linux.links import nl80211, radio
from etxd.linux.links.radio import Radios, RadioWatch
from etxd.linux.links.station_file import read_station_file
from etxd.linux.links.stations import BUSY_POLL_S, IDLE_POLL_S, Feed, Reading
from etxd.linux.system.netlink import attribute, number_attribute
from etxd.protocol.link.stations import StationReport
from etxlab.live.routing import ETXD, STATIONS_FILE, Etxd
from etxlab.live.session import Session
from etxlab.media import ns3
from etxlab.options import RunOptions
from etxlab.scenarios.model import Flow, Link
from etxlab.scenarios.radio import USUAL_CHANNELS
from tests.lab.radio.frames import scenario_of


@pytest.mark.parametrize(
    ("counts", "believed"),
    [
        ([(50, 0), (50, 9), (51, 15), (70, 200)], [50, 50, 51, 70]),
        ([(50, 0), (0, 0), (1, 6)], [50, 50, 51]),  # the counter starts again
        ([(7, 5), (10, 8), (17, 14)], [7, 7, 8]),  # MediaTek counts retries as failures too
    ],
)
def test_only_frames_that_were_given_up_count_as_failed(counts, believed):
    feed = Feed()
    readings = (Reading({"a": StationReport(failed=f, retries=r)}) for f, r in counts)
    assert [feed.stations(0, reading)["a"].failed for reading in readings] == believed


@pytest.mark.parametrize(("sent", "fixed", "told"), [(3, False, 0), (3, True, 1), (20, False, 1)])
def test_the_rate_of_an_idle_link_is_not_believed(sent, fixed, told):
    raw = StationReport(sent=sent, bit_rate_bps=6_500_000, throughput_bps=4_000_000, signal_dbm=-40)
    report = Feed().stations(0, Reading({"a": raw}, fixed_rates=fixed))["a"]
    assert report == (raw if told else replace(raw, bit_rate_bps=None, throughput_bps=None))


def test_a_station_in_use_is_followed_closely_and_an_idle_one_seldom():
    feed, told = Feed(), []
    for now, sent in ((0, 0), (0.5, 5), (0.6, 5), (2.6, 5)):
        reading = Reading({"used": StationReport(sent=sent), "idle": StationReport()})
        told.append((list(feed.stations(now, reading)), feed.next_poll_s))
    both = (["used", "idle"], IDLE_POLL_S)
    assert told == [both, (["used"], BUSY_POLL_S), ([], BUSY_POLL_S), both]


def test_the_busy_share_is_that_since_the_last_poll():
    feed = Feed()
    surveys = [(1000, 900), (1100, 925), (1100, 925), (10, 0), (20, 10), None]
    shares = [feed.busy_share(Reading({}, survey)) for survey in surveys]
    assert shares == [None, 0.25, None, None, 1, None]


def test_a_driver_that_gives_no_count_of_failures_has_none(monkeypatch):
    info = number_attribute(nl80211.STA_EXPECTED_THROUGHPUT, 900)
    info += attribute(nl80211.STA_SIGNAL, (-71).to_bytes(signed=True))
    station = attribute(nl80211.ATTR_MAC, bytes(6)) + attribute(nl80211.ATTR_STA_INFO, info)
    monkeypatch.setattr(nl80211, "_dump", lambda *_: [station])
    report = StationReport(throughput_bps=900_000, signal_dbm=-71)
    assert nl80211.read_radio(1, 1) == Reading({"00:00:00:00:00:00": report})


def test_the_radio_under_a_vlan_on_a_bridge_is_found():
    def device(index, **more):
        return Device(index, f"dev{index}", 1500, True, True, bytes(6), **more)

    links = [device(1, master=3), device(2, master=3), device(3, kind="bridge"), device(4)]
    links.append(device(5, kind="vlan", lower=3))
    host = Host({link.index: link for link in links}, [], radios=frozenset([1]))
    assert [len(host.radios_under(link)) for link in links] == [1, 0, 1, 0, 1]


@pytest.mark.parametrize(
    "text",
    ["", "[]", "{}", '{"stations": {"a": {"sent": -1}}}', '{"stations": {"a": {"sent": "x"}}}'],
)
def test_a_wrong_file_of_stations_is_named(tmp_path, text):
    (tmp_path / "f").write_text(text)
    with pytest.raises(ValueError, match=str(tmp_path)):
        read_station_file(tmp_path / "f")


def test_a_driver_that_hangs_holds_nothing_up(monkeypatch, tmp_path):
    asked, answer = threading.Event(), threading.Event()
    monkeypatch.setattr(radio, "_Names", lambda: None)
    monkeypatch.setattr(radio, "read_station_file", lambda _: (asked.set(), answer.wait(60)))

    async def turn_the_loop():
        watch, began_s = RadioWatch(None), time.monotonic()
        watch.set_interfaces({"mesh0": Radios(file=tmp_path), "eth0": Radios()})
        while not asked.is_set():
            await asyncio.sleep(0.001)
        assert len(watch._tasks) == 1 and time.monotonic() < began_s + 50
        watch.close()
        answer.set()

    asyncio.run(turn_the_loop())


@pytest.mark.kernel
def test_ns3_tells_the_daemon_what_minstrel_has_found():
    scenario = scenario_of(
        Link("S", "D", attenuation_db=99),
        channel=USUAL_CHANNELS["802.11n"],
        flows=(Flow("S", "D", start_s=1, rate_bps=500_000),),
        settings={"metric": "ett"},
    )
    with (
        ns3.open_network(scenario, 1) as (network, air),
        Session(scenario, RunOptions(), network, air, Etxd()) as session,
    ):
        source, destination = network.nodes.values()

        def has_learnt():
            reading = read_station_file(source.directory / STATIONS_FILE)
            report = reading.stations.get(destination.mac, StationReport())
            return (report.sent > 300, report.bit_rate_bps) == (True, 19_500_000)

        def capacity_bps():
            links = json.loads(source.run(*ETXD, "neighbors", "--json"))
            return links and links[0]["capacity_bps"]

        session.start()
        assert session.advance_until(has_learnt, 60)
        reading = read_station_file(source.directory / STATIONS_FILE)
        report = reading.stations[destination.mac]
        assert report.signal_dbm == 16 - 99
        assert 10e6 < report.throughput_bps < 15e6
        assert 0 < reading.survey_ms[1] < reading.survey_ms[0] / 4
        assert session.advance_until(lambda: 6e6 < (capacity_bps() or 0) < 15e6, 60)


@pytest.mark.kernel
def test_the_kernel_knows_a_radios_neighbours_unasked_and_keeps_a_static_entry():
    scenario = scenario_of(Link("A", "B"), Link("A", "C"))
    with (
        ns3.open_network(scenario, 1) as (network, air),
        Session(scenario, RunOptions(), network, air, Etxd()) as session,
    ):
        a, b, c = network.nodes.values()
        a.run(*f"ip neigh add {c.address} lladdr 02:00:00:00:00:99 dev mesh0".split())

        def table():
            rows = json.loads(a.run("ip", "-4", "-j", "neigh", "show", "dev", "mesh0"))
            return {row["dst"]: (row.get("lladdr"), *row["state"]) for row in rows}

        # With ARP's requests switched off, only the daemon can make the entry.
        a.run("nft", "table arp t { chain o { type filter hook output priority 0; drop; }; }")
        a.run("nft", "table arp t { chain i { type filter hook input priority 0; drop; }; }")
        session.start()
        assert session.advance_until(
            lambda: table().get(str(b.address)) == (b.mac, "REACHABLE"), 60
        )
        session.advance(session.clock.now_s + 3)
        assert table()[str(c.address)] == ("02:00:00:00:00:99", "PERMANENT")
