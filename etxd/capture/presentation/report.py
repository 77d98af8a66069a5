"""The summary as one HTML page, with no script and nothing to fetch."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from html import escape
from pathlib import Path

from etxd import __version__
from etxd.capture.analysis.findings import Finding
from etxd.capture.analysis.routing.outcomes import Outcome
from etxd.capture.presentation import charts, wording
from etxd.capture.presentation.reasons import reasons
from etxd.capture.presentation.summary import Summary
from etxd.capture.presentation.verdict import verdict
from etxd.protocol.addresses import format_address

MAX_HISTORIES = 120
MAX_SEQUENCE_CHARTS = 300
MAX_ROWS = 1000
_CHARTS_OPEN, _LINKS_OPEN = 4, 12
LINK_STYLES = {
    "good": "ETX up to 1.3",
    "fair": "up to 2.5",
    "poor": "worse",
    "dead": "dead or one-way at the end",
    "unknown": "not known",
}


def render(summary: Summary) -> str:
    sources, observations = summary.capture.sources, summary.observations
    title = Path(sources[0].name).name + (f" and {len(sources) - 1} more" * (len(sources) > 1))
    sections = {
        "Likely trouble": _findings(summary.findings),
        **({"Also seen": _findings(observations, "finding mild")} if observations else {}),
        "Data": html_table(wording.traffic_table(summary)),
        "Topology": _topology(summary),
        "ETX over time": _histories(summary),
        "Discoveries": _discoveries(summary),
        "Breaks": html_table(wording.break_table(summary)),
        "Overhead": html_table(wording.overhead_table(summary)),
        "What this capture cannot show": (f"<p>{escape(text)}</p>" for text in summary.limits),
    }
    return page(title, "inspect", "".join(_introduction(summary)), sections)


def page(title: str, command: str, header: str, sections: Mapping[str, Iterable[str]]) -> str:
    menu = "".join(f'<a href="#s{n}">{name}</a>' for n, name in enumerate(sections))
    body = "\n".join(
        f'<section id="s{n}"><h2>{name}</h2>\n{"".join(parts) or note("None seen.")}</section>'
        for n, (name, parts) in enumerate(sections.items())
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="etxd {__version__}">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{escape(title)} - etxd {command}</title>
<style>{Path(__file__).with_name("report.css").read_text("utf-8")}</style>
<header><h1>{escape(title)}</h1>{header}<nav>{menu}</nav></header>
<main>{body}</main>
</html>
"""


def note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _introduction(summary: Summary) -> Iterator[str]:
    capture = summary.capture
    start = datetime.fromtimestamp(capture.start_s, UTC)
    lines = "".join(f"<p>{escape(line)}</p>" for line in verdict(summary))
    yield f'<div class="verdict{" fault" * bool(summary.findings)}"><h2>Verdict</h2>{lines}</div>'
    yield f"<p>{escape(wording.overview(summary))}</p>"
    date = f", at {start:%Y-%m-%d %H:%M:%S} UTC" * (start.year > 1970)  # simulators start at zero
    yield note(f"Times are seconds since the first frame{date}.")
    if len(capture.sources) > 1:
        files = (wording.file_facts(summary, source) for source in capture.sources)
        items = "".join(f"<li>{escape(file)}</li>" for file in files)
        yield f"<details><summary>Frames are file:number</summary><ol>{items}</ol></details>"
    yield from (f'<p class="warning">{escape(text)}</p>' for text in capture.warnings())


def html_table(table: wording.Table) -> Iterator[str]:
    def cell(value: object) -> str:
        text = "–" if value is None else f"{value:.2f}" if isinstance(value, float) else str(value)
        return f"<td>{escape(text)}</td>"

    if table.rows:
        head = "".join(f"<th>{escape(heading)}</th>" for heading in table.headings)
        rows = "".join(f"<tr>{''.join(map(cell, row))}</tr>\n" for row in table.rows[:MAX_ROWS])
        yield f'<div class="scroll"><table><tr>{head}</tr>\n{rows}</table></div>'
    if len(table.rows) > MAX_ROWS:
        yield note(f"The first {MAX_ROWS} of {len(table.rows)} rows; --json has them all.")


def _findings(findings: list[Finding], style: str = "finding") -> Iterator[str]:
    for finding in findings:
        yield (
            f'<div class="{style}"><b>{finding.kind.value}</b> <span class="note">at '
            f"{finding.time_s:.3f} s, {wording.cited_frames(finding)}</span>"
            f"<p>{escape(finding.text)}</p></div>\n"
        )


def _topology(summary: Summary) -> Iterator[str]:
    nodes = sorted({end for link in summary.links for end in link.ends} | summary.overhead.keys())
    if len(nodes) > charts.MAX_NODES_DRAWN:
        yield note(f"{len(nodes)} nodes are too many to draw; choose some with --node.")
    elif nodes:
        name = charts.short_names(nodes)
        picture = charts.topology(summary, nodes, name)
        yield f'<div class="scroll">{picture}</div>'
        yield legend({f"link {style}": text for style, text in LINK_STYLES.items()})
        yield note(
            f"Numbers are mean ETX while a link was up. Node {name(nodes[0])} is "
            f"{format_address(nodes[0])}. A dashed node was named by others but not heard."
        )
    if table := "".join(html_table(wording.link_table(summary))):
        is_open = len(summary.links) <= _LINKS_OPEN
        yield f"<details{' open' * is_open}><summary>Link by link</summary>{table}</details>"


def legend(styles: dict[str, str]) -> str:
    keys = (
        f'<span><svg width="26" height="8"><path class="{style}" d="M0 4H26"/></svg> {text}</span>'
        for style, text in styles.items()
    )
    return f'<p class="legend">{"".join(keys)}</p>'


def _histories(summary: Summary) -> Iterator[str]:
    measured = [link for link in summary.links if link.last_reports()]
    if not measured:
        return
    measured.sort(key=lambda link: (not wording.is_down(link, summary), -(link.etx or 0)))
    yield note("Worst links first, by each probe's count of the last ten. Shaded: dead.")
    styles = {"etx": "ETX", "forward": "delivery from the first node", "reverse": "and back"}
    yield legend({f"series {style}": text for style, text in styles.items()})
    yield '<div class="charts">'
    for link in measured[:MAX_HISTORIES]:
        caption = " – ".join(map(format_address, link.ends))
        chart = charts.history(link, summary)
        yield f"<figure><figcaption>{caption}</figcaption>{chart}</figure>\n"
    yield "</div>"
    if len(measured) > MAX_HISTORIES:
        yield note(f"{len(measured) - MAX_HISTORIES} better links are left out; use --node.")


def _discoveries(summary: Summary) -> Iterator[str]:
    news = [outcome for outcome in summary.outcomes if not outcome.is_routine]
    routine = [outcome for outcome in summary.outcomes if outcome.is_routine]
    if not summary.outcomes:
        return
    yield legend(
        {
            "message request broadcast": "broadcast request, drawn to each known neighbour",
            "message request": "request to one node",
            "message reply": "reply; shaded if it carried the winning route",
        }
    )
    for index, outcome in enumerate((news + routine)[:MAX_ROWS]):
        if index == len(news):
            yield "<h3>Renewals that showed no change of route</h3>"
        is_open = index < min(_CHARTS_OPEN, len(news))
        yield f'<details class="discovery"{" open" * is_open}>{_discovery_heading(outcome)}'
        yield f"<p>{escape(reasons(outcome, summary.analysis.links).replace('>', '→'))}</p>"
        yield from _sequence(summary, outcome, index)
        yield "</details>\n"
    if len(summary.outcomes) > MAX_ROWS:
        yield note(f"{len(summary.outcomes) - MAX_ROWS} more are left out; --json has them.")


def _discovery_heading(outcome: Outcome) -> str:
    discovery = outcome.discovery
    result = escape(wording.discovery_result(outcome).replace(">", "→"))
    return (
        f'<summary><b>{wording.discovery_title(outcome)}</b> <span class="note">at '
        f"{discovery.start_s:.3f} s: {wording.discovery_effort(outcome)}</span>"
        f'<span class="result">{result}</span></summary>'
    )


def _sequence(summary: Summary, outcome: Outcome, index: int) -> Iterator[str]:
    discovery = outcome.discovery
    steps = charts.steps_to_draw(outcome)
    if index >= MAX_SEQUENCE_CHARTS or not steps:
        yield note("No room for this chart; choose fewer discoveries with --since and --until.")
        return
    nodes = {node for step in steps for node in (step.sender, step.receiver) if node is not None}
    name = charts.short_names(nodes | {discovery.originator, discovery.destination})
    chart = charts.sequence(outcome, steps, summary.analysis.links, name)
    yield f'<div class="scroll">{chart}</div>'
    if (missing := discovery.requests + discovery.replies - len(steps)) > 0:
        yield note(f"{missing} more messages are not drawn.")
