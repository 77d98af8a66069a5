"""The summary as text."""

import textwrap
from bisect import bisect_right
from collections.abc import Iterator

from etxd.capture.analysis.findings import Finding
from etxd.capture.analysis.links.table import Link
from etxd.capture.presentation import wording
from etxd.capture.presentation.reasons import reasons
from etxd.capture.presentation.summary import Summary
from etxd.capture.presentation.verdict import verdict
from etxd.protocol.numbers import INFINITY, UNIT
from etxd.tables import format_table

MAX_DISCOVERIES_SHOWN = MAX_BREAKS_SHOWN = 500
_WIDTH = 100
_TIMELINE_COLUMNS = 30
_ETX_MARKS = "123456789+"
_ETX_BOUNDS = [(whole + 0.5) * UNIT for whole in range(1, 10)]


def summary_lines(summary: Summary) -> Iterator[str]:
    yield "Verdict"
    yield from (_wrapped(line, 2, 2) for line in verdict(summary))
    yield ""
    for source in summary.capture.sources:
        title = f"File {source.index}" if source.index else "File"
        yield f"{title}: {wording.file_facts(summary, source)}"
    yield _wrapped(wording.overview(summary), 0)
    if not summary.messages:
        return
    sections = {
        "Likely trouble": _findings(summary.findings),
        **({"Also seen": _findings(summary.observations)} if summary.observations else {}),
        "Data": _table(wording.traffic_table(summary)),
        "Links": _links(summary),
        "Discoveries": _discoveries(summary),
        "Breaks": _breaks(summary),
        "Overhead": _table(wording.overhead_table(summary)),
        "What this capture cannot show": (_wrapped(f"- {text}", 2, 2) for text in summary.limits),
    }
    for title, lines in sections.items():
        yield f"\n{title}"
        yield from list(lines) or ["  None seen."]


def _wrapped(text: str, indent: int, hang: int = 0) -> str:
    first, rest = " " * indent, " " * (indent + hang)
    if 0 < len(text) <= _WIDTH - indent:
        return first + text
    return textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _table(table: wording.Table) -> Iterator[str]:
    if table.rows:
        yield textwrap.indent(format_table(*table), "  ")


def _breaks(summary: Summary) -> Iterator[str]:
    headings, rows = wording.break_table(summary)
    yield from _table(wording.Table(headings, rows[:MAX_BREAKS_SHOWN]))
    if (more := len(rows) - MAX_BREAKS_SHOWN) > 0:
        yield _left_out(more)


def _left_out(count: int) -> str:
    return f"  {count} more are left out; --json has them, and --since or --node chooses others."


def _findings(findings: list[Finding]) -> Iterator[str]:
    for finding in findings:
        heading = (
            f"{finding.kind.value} at {finding.time_s:.3f} s ({wording.cited_frames(finding)})"
        )
        yield _wrapped(heading, 2, 4)
        yield _wrapped(finding.text, 4)


def _links(summary: Summary) -> Iterator[str]:
    table = wording.link_table(summary)
    timelines = [_timeline(link, summary) for link in summary.links]
    if not any(line.strip(".") for line in timelines):
        yield from _table(table)
        return
    rows = [[*row, f"|{line}|"] for row, line in zip(table.rows, timelines, strict=True)]
    yield from _table(wording.Table([*table.headings, "ETX over time"], rows))
    yield "  Delivery and ETX are means while the link was up. Over time: ETX rounded, + for ten or"
    yield "  more, x for a dead link, . for not known."


def _timeline(link: Link, summary: Summary) -> str:
    marks = []
    for column in range(1, _TIMELINE_COLUMNS + 1):
        time_s = summary.analysis.start_s + summary.duration_s * column / _TIMELINE_COLUMNS
        etx = link.at(time_s).etx
        if etx is None or etx == INFINITY:
            marks.append("." if etx is None else "x")
        else:
            marks.append(_ETX_MARKS[bisect_right(_ETX_BOUNDS, etx)])
    return "".join(marks)


def _discoveries(summary: Summary) -> Iterator[str]:
    news = [outcome for outcome in summary.outcomes if not outcome.is_routine]
    for outcome in news[:MAX_DISCOVERIES_SHOWN]:
        discovery = outcome.discovery
        yield (
            f"  {discovery.start_s:.3f} s, frame {discovery.frame}: "
            f"{wording.discovery_title(outcome)}: {wording.discovery_effort(outcome)}"
        )
        yield _wrapped(wording.discovery_result(outcome), 4, 2)
        yield _wrapped(reasons(outcome, summary.analysis.links), 4)
    if (more := len(news) - MAX_DISCOVERIES_SHOWN) > 0:
        yield _left_out(more)
    if routine := sum(outcome.is_routine for outcome in summary.outcomes):
        rounds = wording.counted(routine, "renewal")
        yield f"  {rounds} showed no change of route; --json and --report have them."
