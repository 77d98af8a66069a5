"""The host's queue and battery, as a user's metric is told of them."""

from etxd.linux.host.resources import battery_share
from etxd.linux.links import nl80211
from etxd.linux.system.netlink import attribute, number_attribute


def test_only_the_hosts_own_batteries_count(tmp_path):
    def supply(name, **facts):
        (tmp_path / name).mkdir()
        lines = (f"POWER_SUPPLY_{key}={value}\n" for key, value in facts.items())
        (tmp_path / name / "uevent").write_text("".join(lines))

    supply("AC", ONLINE=1)
    supply("mouse", SCOPE="Device", CAPACITY=5)
    supply("empty bay", PRESENT=0, CAPACITY=0)
    assert battery_share(tmp_path) is None
    supply("BAT0", CAPACITY=104, MODEL_NAME="a=b")
    supply("BAT1", CAPACITY=50)
    assert battery_share(tmp_path) == 0.75


def test_a_radios_backlog_is_read_for_each_class_of_traffic(monkeypatch):
    def queue(number, packets):
        waiting = number_attribute(nl80211.TXQ_BACKLOG_PACKETS, packets)
        return attribute(number, attribute(nl80211.TID_TXQ_STATS, waiting))

    classes = attribute(nl80211.STA_TID_STATS, queue(1, 40) + queue(7, 2) + attribute(17, b""))
    monkeypatch.setattr(nl80211, "_dump", lambda *_: [attribute(nl80211.ATTR_STA_INFO, classes)])
    assert list(nl80211.backlogs(1, 1)) == [40, 2]
