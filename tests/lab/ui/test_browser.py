"""The page, in the system's Chromium."""

import itertools
import math
import re
import shutil
import subprocess
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from etxd.control.client import ask
from etxlab.live import registry
from tests.lab.networks import ETXLAB, wait_for
from tests.lab.ui.driver import DIAMOND
from tests.lab.ui.serving import workbench

PATIENCE_MS = 120_000
LAPTOP = {"width": 1280, "height": 640}
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
TOO_WIDE = """() => [...document.querySelectorAll("body, main, section, dialog, .score")]
    .filter((part) => part.scrollWidth > part.clientWidth + 1)
    .map((part) => part.cloneNode().outerHTML)"""
HAS_COLOURS = """(colours) => {
    const chart = [...document.querySelectorAll("#charts canvas")].at(-1);
    const { data } = chart.getContext("2d").getImageData(0, 0, chart.width, chart.height);
    const is = (colour, at) => colour.every((value, n) => Math.abs(data[at + n] - value) < 4);
    return colours.every((colour) => data.some((_, at) => at % 4 === 0 && is(colour, at)));
}"""

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need Chromium; on Debian: apt install chromium"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


@contextmanager
def opened(browser, url, **device):
    """A page that must raise no error, and ask nothing of any other server."""
    page, faults = browser.new_page(**{"viewport": LAPTOP, **device}), []
    page.set_default_timeout(PATIENCE_MS)
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on(
        "request", lambda request: urlsplit(url).netloc in request.url or faults.append(request.url)
    )
    try:
        page.goto(url)
        yield page
    finally:
        page.close()
    assert faults == []


@pytest.fixture
def page(browser):
    with workbench() as url, opened(browser, url) as page:
        expect(page.locator("#guide-next")).to_have_text("Send it from D to G")
        expect(page.locator("#guide-next")).to_be_enabled()
        yield page


def node(page, name):
    return page.get_by_role("button", name=f"Node {name}", exact=True)


def load(page, name, data):
    file = {"name": name, "mimeType": "text/plain", "buffer": data}
    page.locator("#file").set_input_files(file)


def load_diamond(page):
    load(page, "diamond.toml", DIAMOND)
    expect(page.locator("#guide-title")).to_have_text("diamond")
    expect(page.locator("#clock")).to_have_text(re.compile(r"^([2-9]\d|\d{3,})\."))


def test_send_a_packet_and_read_the_route(page):
    page.get_by_label("Speed").select_option("4")
    page.get_by_role("button", name="Send it from D to G").click()
    expect(page.locator("#lines")).to_contain_text("G receives the packet from D")
    expect(page.locator("#flows")).to_contain_text(re.compile("D → [AC] → E → G"))
    node(page, "D").click()
    route = page.locator("#inspector tbody tr").filter(has_text=re.compile("^G"))
    expect(route.locator("td").nth(1)).to_have_text(re.compile("^[AC]$"))
    expect(route.locator("td").nth(2)).to_have_text("3")
    size = page.evaluate("[document.body.scrollWidth, document.body.scrollHeight]")
    assert size == list(LAPTOP.values())


def test_drag_a_relay_away_and_see_the_repair(page):
    load_diamond(page)
    page.get_by_label("Speed").select_option("2")
    page.get_by_role("button", name="Start a flow").click()
    way = page.locator("#flows .way span").first
    expect(way).to_have_text(re.compile("S → [AB] → D"))
    relay, spare = ("A", "B") if "A" in way.inner_text() else ("B", "A")
    box = node(page, relay).bounding_box()
    page.mouse.move(box["x"] + 15, box["y"] + 15)
    page.mouse.down()
    page.mouse.move(40, box["y"] + 15, steps=4)
    page.mouse.up()
    expect(way).to_have_text(f"S → {spare} → D")
    expect(page.locator("#lines")).to_contain_text(f"S sends along S → {spare} → D")
    page.keyboard.press("Control+z")
    expect(page.locator("#undo")).to_have_attribute("title", "Undo starting a flow")
    page.get_by_role("button", name="Redo").click()
    expect(page.locator("#undo")).to_have_attribute("title", "Undo moving a node")


def compare_on_fig_1(page):
    page.get_by_role("button", name="Examples and networks").click()
    page.get_by_text("Why count transmissions?").click()
    page.get_by_role("button", name="Start a flow from S to D").click()
    page.get_by_role("button", name="Run it faster").click()


def test_two_metrics_are_charted_and_their_paths_explained(page):
    compare_on_fig_1(page)
    page.locator("#show-charts").check()
    for title in ("Delivered", "Mean delay", "Overhead"):
        name = re.compile(rf"{title} over time.*Hop count \d+, ETX \d+")
        expect(page.get_by_role("img", name=name)).to_be_visible()
    page.wait_for_function(HAS_COLOURS, arg=[[184, 92, 0], [11, 98, 176]])
    page.get_by_role("button", name="Why this path?").click()
    expect(page.locator("#inspector")).to_contain_text("S sends along S → A → B → C → D")


@pytest.mark.parametrize("size", [(900, 560), (400, 700)])
def test_a_small_window_cuts_nothing_off_and_shows_that_the_inspector_scrolls(page, size):
    page.set_viewport_size({"width": size[0], "height": size[1]})
    compare_on_fig_1(page)
    expect(page.locator("#charts")).to_be_visible(visible=size[1] >= 700)
    page.locator("#show-charts").check()
    page.get_by_role("button", name="Pause").click()
    node(page, "A").first.click()
    last_row = page.locator("#inspector tbody tr").last
    expect(page.locator("#more")).to_be_visible()
    assert page.evaluate(TOO_WIDE) == []
    assert page.locator(".field").first.bounding_box()["height"] >= 200
    page.locator("#more").click()
    page.wait_for_function("() => document.getElementById('inspector').scrollTop > 0")
    page.locator("#inspector").evaluate("panel => panel.scrollTo(0, 9999)")
    expect(last_row).to_be_in_viewport()
    expect(page.locator("#more")).to_be_hidden()
    for opener in ("#help", "#choose"):
        page.locator(opener).click()
        expect(page.get_by_role("dialog")).to_be_visible()
        assert page.evaluate(TOO_WIDE) == []
        page.keyboard.press("Escape")


def test_edit_save_and_load(page):
    load_diamond(page)
    page.get_by_role("button", name="Add node").click()
    expect(node(page, "C")).to_be_visible()
    node(page, "S").click()
    page.locator("#inspector").get_by_role("button", name="A", exact=True).click()
    page.get_by_label("Loss, S to A").fill("50")
    expect(page.locator("#inspector")).to_contain_text("true ETX is 2.0")
    with page.expect_download() as download:
        page.get_by_role("button", name="Save").click()
    assert download.value.suggested_filename == "diamond.toml"
    data = download.value.path().read_bytes()
    assert b'{ between = ["S", "A"], loss = [0.5, 0] }' in data

    page.get_by_role("button", name="Examples and networks").click()
    page.get_by_role("button", name="paper-grid", exact=True).click()
    expect(page.locator(".node")).to_have_count(25)
    load(page, "mine.toml", data)
    expect(page.locator(".node")).to_have_text(["S", "A", "B", "D", "C"])
    load(page, "broken.toml", data.replace(b"0.5", b"50"))
    expect(page.locator("#notice")).to_contain_text("broken.toml: links[0].loss must be")
    expect(page.locator("#guide-title")).to_have_text("mine")


def test_names_stay_text(page):
    name = "<img src=x onerror=alert(1)>"
    text = f'description = "{name}"\nlinks = [{{ between = ["{name}", "__proto__"] }}]'
    load(page, "<img>.toml", text.encode())
    node(page, name).click()
    page.get_by_role("button", name="Send a packet").click()
    expect(page.locator("#inspector h2")).to_have_text(f"Node {name}")
    expect(page.locator("#lines")).to_contain_text(name)
    expect(page.locator("#guide-text")).to_have_text(name)
    expect(page.locator("img")).to_have_count(1)  # the logo


def test_the_keyboard_is_enough(page):
    page.locator("#guide-close").focus()
    page.keyboard.press("Tab")
    expect(node(page, "A")).to_be_focused()
    page.keyboard.press("ArrowRight")
    page.keyboard.press("Enter")
    expect(page.locator("#inspector h2")).to_have_text("Node E")
    page.keyboard.press("p")
    expect(page.locator("#play")).to_have_text("Play")
    page.get_by_role("button", name="Send a packet").press("Enter")
    page.keyboard.press("s")
    expect(page.locator("#caption")).to_contain_text("D broadcasts")
    page.keyboard.press("s")
    page.keyboard.press("n")
    node(page, "J").press("Delete")
    expect(page.locator(".node")).to_have_count(9)
    expect(node(page, "E")).to_be_focused()
    page.get_by_role("button", name="Send from here").press("Delete")
    expect(node(page, "E")).to_have_count(0)


def choose(page, title):
    page.get_by_role("button", name="Examples and networks").click()
    page.get_by_role("dialog").get_by_text(title).click()


def centres(page):
    return page.locator(".node").evaluate_all("""(nodes) => nodes.map((node) => {
        const { x, y, width, height } = node.getBoundingClientRect();
        return [x + width / 2, y + height / 2];
    })""")


def are_clear_and_in_view(page):
    spots, field = centres(page), page.locator(".field").bounding_box()
    size = node(page, page.locator(".node").first.inner_text()).bounding_box()["height"]
    return all(math.dist(*pair) >= size for pair in itertools.combinations(spots, 2)) and all(
        0 < x - field["x"] < field["width"] and 0 < y - field["y"] < field["height"]
        for x, y in spots
    )


def test_nodes_that_are_added_are_in_view_and_clear_of_the_rest(page):
    load(page, "two.toml", DIAMOND.replace(b'{ name = "B"', b"#").replace(b'{ name = "A"', b"#"))
    expect(page.locator(".node")).to_have_count(2)
    page.locator("#add-node").evaluate("(button) => [1, 2, 3, 4, 5].forEach(() => button.click())")
    expect(page.locator(".node")).to_have_count(7)
    wait_for(lambda: are_clear_and_in_view(page))
    assert min(math.dist(*pair) for pair in itertools.combinations(centres(page), 2)) > 60


def test_a_network_is_built_on_the_empty_field_and_had_back_after_an_example(page):
    choose(page, "An empty field")
    expect(page.locator(".node")).to_have_count(0)
    for name in "AB":
        page.locator("#add-node").click()
        expect(node(page, name)).to_be_visible()
    page.get_by_label("Speed").select_option("10")
    page.get_by_role("button", name="Start a flow").click()
    expect(page.locator("#flows .way").first).to_contain_text(re.compile("[AB] → [AB]"))
    choose(page, "A link breaks")
    expect(page.locator("#notice")).to_contain_text("Undo brings back")
    page.locator("#undo").click()
    expect(page.locator(".node")).to_have_text(["A", "B"])


@pytest.mark.parametrize("size", [(1024, 600), (390, 800)])
def test_a_moving_crowd_fills_its_pane_and_zooms_by_pinching(browser, size):
    device = {"viewport": {"width": size[0], "height": size[1]}, "has_touch": True}
    with workbench("waypoint-20") as url, opened(browser, url, **device) as page:
        expect(page.locator(".node")).to_have_count(20)
        expect(page.locator("#slow-motion")).not_to_be_checked()
        page.get_by_role("button", name="Pause").click()
        wait_for(lambda: are_clear_and_in_view(page))
        field = page.locator(".field").bounding_box()

        def width():
            return max(centres(page))[0] - min(centres(page))[0]

        before = width()
        assert before > 0.5 * field["width"]
        x, y = field["x"] + field["width"] / 2, field["y"] + field["height"] / 2
        touch = page.context.new_cdp_session(page)
        for kind, apart in (("touchStart", 40), ("touchMove", 60), ("touchMove", 80)):
            points = [{"x": x + side * apart, "y": y, "id": side + 1} for side in (-1, 1)]
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        wait_for(lambda: width() > 1.7 * before)


def test_a_double_click_takes_one_step_of_a_guide(page):
    choose(page, "A link breaks")
    expect(page.locator("#guide-next")).to_have_text("Move E away from A")
    page.locator("#guide-next").click()
    expect(page.locator("#guide-next")).to_have_text("Next example")
    page.locator("#guide-next").dispatch_event("click", {"detail": 2})
    page.get_by_role("button", name="Pause").click()
    expect(page.locator("#play")).to_have_text("Play")
    expect(page.locator("#guide-title")).to_have_text("A link breaks")


def test_a_lost_connection_is_explained_and_mended(browser):
    server = workbench()
    url = server.__enter__()
    with opened(browser, url) as page:
        try:
            expect(page.locator(".node")).to_have_count(9)
        finally:
            server.__exit__(None, None, None)
        expect(page.get_by_text("There is no connection to the workbench")).to_be_visible()
        with workbench("line-3", port=urlsplit(url).port) as new_url:
            page.goto(new_url)
            expect(page.locator(".node")).to_have_count(3)
            expect(page.locator("#offline")).to_be_hidden()


@pytest.mark.kernel
def test_real_daemons_are_followed_and_attached_to(browser, tmp_path):
    file = tmp_path / "real.toml"
    file.write_text("""
        duration = 280
        links = [{ between = ["S", "A"] }, { between = ["A", "D"] }]
        flows = [{ source = "S", destination = "D", start = 3 }]
    """)
    with subprocess.Popen([*ETXLAB, "run", file], stderr=subprocess.DEVNULL) as run:
        try:
            (network,) = wait_for(lambda: [n for n in registry.running() if n.pid == run.pid])
            with workbench("--follow", run.pid) as url, opened(browser, url) as page:
                node(page, "S").click()
                route = page.locator("#inspector tbody tr").filter(has_text=re.compile("^D"))
                expect(route.locator("td").nth(1)).to_have_text("A")
                expect(page.locator("#lines")).to_contain_text(re.compile(r"(from|of) A\b"))
                expect(page.get_by_role("button", name="Switch off")).to_be_hidden()
                node(page, "A").press("Delete")
                expect(page.locator("#notice")).to_contain_text("only watches")
            socket = network.nodes["S"].control
            with workbench("--attach", socket) as url, opened(browser, url) as page:
                node(page, ask(socket, "neighbors")[0]["address"]).click()
                expect(page.locator("#inspector")).to_contain_text("Known only as a neighbour")
                run.terminate()
                expect(node(page, "10.0.0.1, off")).to_be_visible()
        finally:
            run.terminate()
