"""Carries out `etxd inspect`."""

import argparse
import atexit
import gc
import json
import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from etxd.capture.analysis.analyser import Analyser, Analysis
from etxd.capture.presentation import listing, report, summary, summary_json, terminal
from etxd.capture.reading.forms import TYPE_NAMES
from etxd.capture.reading.packets import Packet
from etxd.capture.reading.reader import Capture
from etxd.capture.reading.records import Selection, read_records
from etxd.config.keyfile import read_keys
from etxd.config.units import parse_duration
from etxd.errors import UserError
from etxd.protocol.addresses import Address, address_of
from etxd.tables import printable

PROGRESS_DELAY_S = 0.5


def inspect(args: argparse.Namespace) -> None:
    selection = _selection(args)
    keys = read_keys(args.key_file) if args.key_file else ()
    analysing = args.summary or args.report
    if analysing and (args.type or args.duplicates):
        raise UserError("--type and --duplicates apply only to the list; drop them, or --summary")
    if args.report:
        _check_report_path(args.report)
    with Capture(args.captures) as capture, _without_collector():
        if analysing:
            analysis = analyse(capture, selection, keys)
            _present(summary.summarise(capture, analysis, selection.nodes), args)
            notes = []
        else:
            notes = _list(capture, selection, keys, args) + capture.corrections()
        sys.stdout.flush()
        for text in (*(f"warning: {warning}" for warning in capture.warnings()), *notes):
            print(f"etxd: {text}", file=sys.stderr)


def analyse(capture: Capture, selection: Selection, keys: Sequence[bytes] = ()) -> Analysis:
    analyser = Analyser(keys, capture.unaligned)
    with _progress(capture, wanted=True) as on_progress:
        try:
            for batch in capture.batches(with_data=True, on_progress=on_progress):
                analyser.add(selection.in_time(batch))
        except KeyboardInterrupt:
            if not capture.is_live:  # Ctrl-C is how a live capture ends
                raise
    span_s = max(0.0, selection.since_s), min(capture.duration_s, selection.until_s)
    return analyser.finish(*span_s, capture.spans())


def _list(
    capture: Capture, selection: Selection, keys: Sequence[bytes], args: argparse.Namespace
) -> list[str]:
    """Print the messages, and return notes on what was left out."""
    listed = hidden = 0
    is_live = capture.is_live
    show = (lambda record: json.dumps(listing.to_json(record))) if args.json else listing.to_line
    with _progress(capture, wanted=not sys.stdout.isatty()) as on_progress:
        for batch in capture.batches(with_data=False, on_progress=on_progress):
            records = read_records(selection.in_time(batch), keys)
            if selection.nodes or selection.types:
                records = list(filter(selection.matches, records))
            if capture.sources[1:] and not args.duplicates:
                hidden += len(records)
                records = [record for record in records if not _is_from_elsewhere(record.packet)]
                hidden -= len(records)
            if records:
                listed += len(records)
                print("\n".join(map(show, records)), flush=is_live)
    if hidden:
        return [f"{hidden} duplicates from other files are left out; --duplicates lists them"]
    if not listed and (total := sum(source.messages for source in capture.sources)):
        return [f"none of the {total} messages, over {capture.duration_s:.1f} s, fits the filters"]
    return []


def _is_from_elsewhere(packet: Packet) -> bool:
    """Another file has shown this transmission."""
    first = packet.copy_of
    return first is not None and first.file != packet.frame.file and not packet.retry


def _present(result: summary.Summary, args: argparse.Namespace) -> None:
    if args.report:
        page = report.render(result)
        try:
            args.report.write_text(page, "utf-8")
        except OSError as error:
            raise _unwritable(args.report, error.strerror) from None
        print(f"etxd: wrote {printable(str(args.report))}", file=sys.stderr)
    if args.json:
        print(json.dumps(summary_json.to_json(result)))
    elif args.summary:
        for line in terminal.summary_lines(result):
            print(line)


def _check_report_path(path: Path) -> None:
    """Fail now rather than after a long read, and never write over a capture."""
    if path.is_dir():
        raise _unwritable(path, "it is a directory")
    if path.is_file() and path.suffix.lower() not in (".html", ".htm"):
        raise _unwritable(path, "it exists and is not an .html file")
    if not path.parent.is_dir():
        raise _unwritable(path, "its directory does not exist")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise _unwritable(path, "permission denied")


def _unwritable(path: Path, reason: str | None) -> UserError:
    shown = printable(str(path))
    return UserError(f"cannot write the report to {shown}: {reason}; give --report another path")


@contextmanager
def _without_collector() -> Iterator[None]:
    """Reading makes no reference cycles, and looking for them would take a fifth of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        # All that was made is young, and the next collection would go through it, as would exit's.
        gc.freeze()
        gc.unfreeze()
        atexit.register(gc.freeze)
        if was_on:
            gc.enable()


@contextmanager
def _progress(capture: Capture, *, wanted: bool) -> Iterator[Callable[[], object]]:
    try:
        if wanted and sys.stderr.isatty() and not capture.is_live:
            from tqdm import tqdm
        else:
            wanted = False
    except ImportError:  # the bar comes with the `capture` extra; the rest needs nothing
        wanted = False
    if not wanted:
        yield lambda: None
        return
    total = capture.total_bytes
    with tqdm(total=total, unit="B", unit_scale=True, delay=PROGRESS_DELAY_S, leave=False) as bar:
        yield lambda: bar.update(capture.bytes_read - bar.n)


def _selection(args: argparse.Namespace) -> Selection:
    selection = Selection(
        frozenset(map(_node, _split(args.node))),
        frozenset(map(_type, _split(args.type))),
        -math.inf if args.since is None else _time("--since", args.since),
        math.inf if args.until is None else _time("--until", args.until),
    )
    if selection.since_s > selection.until_s:
        raise UserError("--since is later than --until; swap them")
    return selection


def _split(values: list[str] | None) -> list[str]:
    return [word.strip() for value in values or () for word in value.split(",")]


def _node(text: str) -> Address:
    try:
        return address_of(text)
    except ValueError:
        raise UserError(f"--node {text!r} is not an IP address; write it like 10.0.0.1") from None


def _type(text: str) -> str:
    for known in TYPE_NAMES:
        if known.upper() == text.upper().replace("_", "-"):
            return known
    raise UserError(f"--type {text!r} is not a message type; choose from {', '.join(TYPE_NAMES)}")


def _time(flag: str, text: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise UserError(f"{flag}: {error}") from None
