"""`etxlab reproduce slca`, in the simulator."""

import csv

from etxlab.cli import main
from etxlab.experiments import slca
from etxlab.media.ns3.air import check_rates


def test_the_reservation_sends_tcp_along_the_other_path(tmp_path):
    words = ["reproduce", "slca", "--medium", "sim", "--duration", "20", "--jobs", "1"]
    assert main([*words, "--out", str(tmp_path)]) == 0
    with (tmp_path / "paths.csv").open(newline="") as file:
        paths = {(row[0], row[1]): row[2:4] for row in csv.reader(file)}
    assert paths["without", "5-10 s"] == ["S-2-4-D", "S-2-4-D"]
    assert paths["with", "5-10 s"] == ["S-2-4-D", "S-1-3-D"]
    assert (tmp_path / "throughput.png").stat().st_size


def test_on_wifi_the_links_keep_their_order_of_speed():
    shaped, wifi = (slca.scenario(medium, 120, reserved=True) for medium in ("veth", "ns3"))
    check_rates(wifi)
    rates = sorted((a.rate_bps, b.rate_bps) for a, b in zip(shaped.links, wifi.links, strict=True))
    assert [bps for _, bps in rates] == sorted(bps for _, bps in rates)
    assert wifi.channel.shared and len(set(rates)) == 3
