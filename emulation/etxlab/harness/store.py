"""Finished runs on disk, so that a study that was stopped goes on where it was.

Each state of the code has a folder of its own, and a report reads one folder. So runs made by
different code never meet in a mean.
"""

import glob
import hashlib
import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import etxd
from etxd.errors import UserError
from etxlab.harness.runs import Record, Run

STORE_VERSION = 1
SOURCE_SUFFIXES = (".py", ".toml", ".cc", ".h")
UNNAMED_CODE = "0.2.0 or earlier"  # those releases kept all runs in one folder


@cache
def this_code() -> str:
    """The version, and a digest of the daemon's and the lab's source."""
    digest = hashlib.sha256()
    for package in (Path(etxd.__file__).parent, Path(__file__).parents[1]):
        for path in sorted(package.rglob("*")):
            if path.suffix in SOURCE_SUFFIXES:
                digest.update(f"{path.relative_to(package)}\0".encode() + path.read_bytes())
    return f"{etxd.__version__}+{digest.hexdigest()[:8]}"


@dataclass(frozen=True)
class Store:
    root: Path
    study: str  # with the code, a run's labels and its seed, this decides all that a run does
    code: str

    def load(self, runs: Sequence[Run]) -> list[tuple[Run, Record]]:
        """Those of the runs that have finished, and whose files are whole."""
        if self.code == UNNAMED_CODE:
            return self._load_unnamed(runs)
        return [(run, found) for run in runs if (found := _read(self._path(run))) is not None]

    def save(self, run: Run, record: Record) -> None:
        path = self._path(run)
        path.parent.mkdir(parents=True, exist_ok=True)
        document = {"version": STORE_VERSION, "labels": run.labels, "seed": run.seed}
        unfinished = path.with_suffix(f".{os.getpid()}.part")
        unfinished.write_text(json.dumps({**document, "record": record}) + "\n", encoding="utf-8")
        unfinished.replace(path)

    def others(self) -> list["Store"]:
        """The same study as other code left it, the latest first."""
        folders = sorted((self.root / self.study).glob("*"), key=lambda each: -each.stat().st_mtime)
        codes = [*(folder.name for folder in folders), UNNAMED_CODE]
        return [Store(self.root, self.study, code) for code in codes if code != self.code]

    def _path(self, run: Run) -> Path:
        return self.root / self.study / self.code / f"{_stem(run)}.json"

    def _load_unnamed(self, runs: Sequence[Run]) -> list[tuple[Run, Record]]:
        found = [
            (run, record)
            for run in runs
            for record in map(_read, self.root.glob(f"{glob.escape(_stem(run))}_????????.json"))
            if record is not None
            and record.get("duration_s", run.scenario.duration_s) == run.scenario.duration_s
        ]
        releases = {record.get("etxd_version") for _, record in found}
        if len(releases) > 1 or len({id(run) for run, _ in found}) < len(found):
            raise UserError(
                f"{self.root} mixes runs of several releases or durations; remove all but one "
                "set, or leave out --report-only"
            )
        return found


def _stem(run: Run) -> str:
    return re.sub(r"[^\w.=-]+", "_", str(run))


def _read(path: Path) -> Record | None:
    try:
        document = json.loads(path.read_bytes())
        record = document["record"] if document["version"] == STORE_VERSION else None
    except (OSError, ValueError, LookupError, TypeError):
        return None
    return record if isinstance(record, dict) else None
