import asyncio
from itertools import zip_longest

from etxd.linux.links import radio
from etxd.linux.links.radio import RadioWatch
from etxd.linux.system.netlink import attribute, number_attribute
from etxd.protocol.addresses import Link

MAC, LINK = bytes.fromhex("020000000002"), Link("mesh0", 2)


def reports(monkeypatch, failure_counts, retry_counts=()):
    """What each poll reports, as the driver's counter takes these values."""
    watch = RadioWatch(print)
    watch._radios = {1: "mesh0"}
    monkeypatch.setattr(radio, "_links_by_station", lambda: {("mesh0", MAC.hex(":")): (LINK,)})
    for failures, retries in zip_longest(failure_counts, retry_counts, fillvalue=0):
        counts = number_attribute(radio.STA_TX_FAILED, failures)
        counts += number_attribute(radio.STA_TX_RETRIES, retries)
        info = attribute(radio.ATTR_STA_INFO, counts)
        station = attribute(radio.ATTR_MAC, MAC) + info
        monkeypatch.setattr(radio, "_dump", lambda *_, station=station: [station])
        yield watch._read_stations()


def test_each_new_failure_is_reported_once(monkeypatch):
    assert list(reports(monkeypatch, [50, 50, 51, 51, 70])) == [[], [], [LINK], [], [LINK]]


def test_a_counter_that_starts_again_is_no_failure(monkeypatch):
    assert list(reports(monkeypatch, [50, 0, 1])) == [[], [], [LINK]]


def test_retries_that_a_driver_counts_as_failures_are_none(monkeypatch):
    assert list(reports(monkeypatch, [7, 10, 17], [5, 8, 14])) == [[], [], [LINK]]


def test_an_interface_that_is_no_radio_costs_no_timer():
    async def watch_loopback():
        watch = RadioWatch(print)
        watch.set_interfaces({"lo": 1})
        return watch._timer, watch._monitor

    assert asyncio.run(watch_loopback()) == (None, None)
