"""`packets.csv` in the simulator."""

import csv
import json
from collections import Counter
from itertools import pairwise
from statistics import fmean

import pytest

from etxlab.cli import main

LOSSY = """
duration = 30
channel = { retries = 1, duplicate = 0.2 }
links = [{ between = ["S", "A"] }, { between = ["A", "D"], loss = [0.4, 0] }]
flows = [
  { source = "S", destination = "D", start = 10, rate = "40kbit" },
  { source = "D", destination = "A", start = 12, size = 100 },
]
"""


def run(tmp_path, text):
    (tmp_path / "s.toml").write_text(text)
    assert main(["run", str(tmp_path / "s.toml"), "--medium", "sim", "--out", str(tmp_path)]) == 0
    with (tmp_path / "packets.csv").open(newline="") as file:
        return json.loads((tmp_path / "result.json").read_text()), list(csv.DictReader(file))


def test_the_summary_can_be_recomputed(tmp_path):
    result, rows = run(tmp_path, LOSSY)
    for index, (flow, start_s) in enumerate(zip(result["flows"], (10, 12), strict=True)):
        own = [row for row in rows if row["flow"] == str(index)]
        times = [(float(r["sent_s"]), float(r["arrived_s"])) for r in own if r["arrived_s"]]
        arrived = sorted(at_s for _, at_s in times)
        assert (len(own), len(times)) == (flow["sent"], flow["delivered"])
        recomputed = {
            "delivery": len(times) / len(own),
            "mean_delay_ms": fmean(b - a for a, b in times) * 1000,
            "first_delivery_s": arrived[0] - start_s,
            "longest_gap_s": max(b - a for a, b in pairwise(sorted([*arrived, 29]))),
            "throughput_bps": len(times) * int(own[0]["size"]) * 8 / (29 - start_s),
        }
        assert recomputed == pytest.approx({k: flow[k] for k in recomputed}, rel=1e-4, abs=1e-3)
    assert result["flows"][0]["delivery"] < 0.99


def test_a_row_has_the_path_and_the_link_that_lost_the_packet(tmp_path):
    _, rows = run(tmp_path, LOSSY)
    columns = ("path", "lost_at", "next_hop", "reason")
    fates = Counter(tuple(row[key] for key in columns) for row in rows if row["flow"] == "0")
    assert [fate for fate, _ in fates.most_common(2)] == [
        ("S/A/D", "", "", ""),
        ("S/A", "A", "D", "lost on a link"),
    ]
    assert all(bool(row["arrived_s"]) != bool(row["reason"]) for row in rows)


def test_other_reasons_for_a_loss(tmp_path):
    _, rows = run(
        tmp_path,
        """
        duration = 60
        links = [{ between = ["S", "A"] }, { between = ["A", "D"] }]
        flows = [{ source = "S", destination = "D", start = 10, stop = 60, rate = "8kbit" }]
        events = [
            { at = 15, node = "D", action = "stop" },
            { at = 58, node = "S", action = "stop" },
        ]
        """,
    )
    assert {("S", "no route"), ("S", "node off")} <= {(r["lost_at"], r["reason"]) for r in rows}


def test_tcp_segments_add_up_to_the_throughput(tmp_path):
    result, rows = run(tmp_path, LOSSY.replace('rate = "40kbit"', 'protocol = "tcp", stop = 30'))
    segments = [row for row in rows if row["protocol"] == "tcp"]
    arrived = {row["number"] for row in segments if row["arrived_s"]}
    assert len(segments) > len(arrived) > 0
    assert len(arrived) * 1448 * 8 / 20 == pytest.approx(result["flows"][0]["throughput_bps"], 1e-4)
