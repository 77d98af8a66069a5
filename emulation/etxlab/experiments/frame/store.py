"""Finished runs on disk, so that an experiment that was stopped goes on where it was."""

import hashlib
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path

from etxd import __version__
from etxlab.experiments.frame.model import Record, Run

STORE_VERSION = 1
RELEASES = ("0.1.0",)  # whose saved runs can still be reported on, newest first


def describe(run: Run) -> str:
    labels = {**run.labels, "medium": run.medium, "seed": run.seed}
    return " ".join(f"{key}={value}" for key, value in labels.items())


@dataclass(frozen=True)
class Store:
    directory: Path

    def load_for_report(self, run: Run) -> Record | None:
        """The run as this version of etxd made it, or else as an earlier one did."""
        records = (self.load(run, version) for version in (__version__, *RELEASES))
        return next((record for record in records if record is not None), None)

    def load(self, run: Run, version: str = __version__) -> Record | None:
        """None if the run has not finished, or its file is damaged."""
        try:
            document = json.loads(self._path(run, version).read_bytes())
            record = document["record"] if document["version"] == STORE_VERSION else None
        except (OSError, ValueError, LookupError, TypeError):
            return None
        return record if isinstance(record, dict) else None

    def save(self, run: Run, record: Record) -> None:
        self.directory.mkdir(exist_ok=True)
        path = self._path(run)
        document = {"version": STORE_VERSION, "labels": run.labels, "seed": run.seed}
        unfinished = path.with_suffix(f".{os.getpid()}.part")
        unfinished.write_text(json.dumps({**document, "record": record}) + "\n", encoding="utf-8")
        unfinished.replace(path)

    def _path(self, run: Run, version: str = __version__) -> Path:
        """Another duration, other settings or another release of etxd make it another run."""
        identity = repr((version, run.scenario, sorted(run.settings.items())))
        digest = hashlib.sha256(identity.encode()).hexdigest()[:8]
        words = re.sub(r"[^\w.=-]+", "_", describe(run))
        return self.directory / f"{words}_{digest}.json"
