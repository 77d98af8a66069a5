import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.capture import frames
from tests.capture.story import inspect

FIGURE_1 = sorted(frames.DATA.glob("paper-fig1-*.pcap"))


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def report(browser, tmp_path):
    def open_report(*captures, width=1200):
        assert inspect(*captures, "--report", tmp_path / "report.html")[:2] == (0, "")
        page = browser.new_page(viewport={"width": width, "height": 800})
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.goto((tmp_path / "report.html").as_uri())
        assert (requests, errors) == ([page.url], [])
        return page

    return open_report


def test_the_page_shows_the_papers_figures_1_and_4(report):
    page = report(*FIGURE_1)
    topology = page.get_by_role("img", name="Topology")
    assert topology.locator(".node text").all_text_contents() == [".1", ".2", ".3", ".4", ".5"]
    assert [topology.locator(f".link.{kind}").count() for kind in ("good", "fair")] == [4, 1]
    assert page.get_by_role("img", name="ETX and delivery over time").count() == 5
    assert page.locator("figcaption").first.inner_text() == "10.1.1.2 – 10.1.1.4"
    found, lost = page.get_by_role("img", name="Sequence chart").all()
    assert [found.locator(kind).count() for kind in (".broadcast.message", ".reply.message")] == [
        11,
        10,
    ]
    assert (found.locator(".won").count(), lost.locator(".won").count()) == (4, 0)
    assert "frame 1:60" in page.locator(".finding", has_text="echoed-request").inner_text()


def test_a_grid_is_drawn_with_no_node_on_another_and_fits_a_phone(report, story):
    across = {(n, n + 1): (10, 10) for n in range(1, 26) if n % 5}
    story.probes(range(3), across | {(n, n + 5): (7, 7) for n in range(1, 21)})
    page = report(story.write(), width=390)
    boxes = [node.bounding_box() for node in page.locator(".node rect").all()]
    centres = [complex(box["x"], box["y"]) for box in boxes]
    assert len(centres) == 25
    assert min(abs(a - b) for a in centres for b in centres if a is not b) > boxes[0]["width"]
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_a_files_name_stays_text_even_when_the_capture_is_empty(report, tmp_path):
    path = tmp_path / os.fsdecode(b"<img src=x>\xff.pcap")
    path.write_bytes(frames.pcap([]))
    page = report(path)
    assert page.locator("h1").inner_text() == "<img src=x>?.pcap"
    assert "no AODV" in page.locator(".warning").inner_text()
    assert page.locator("img").count() == 0


def test_the_page_opens_with_the_verdict(report):
    page = report(*sorted((frames.DATA / "faults").glob("firewall-*.pcap")), width=390)
    verdict = page.locator(".verdict.fault")
    assert "10.77.0.2 does not forward" in verdict.inner_text()
    assert verdict.bounding_box()["y"] < 200
    assert "40 in 10.77.0.2 (frame 2:30)" in page.locator("table").first.inner_text()
