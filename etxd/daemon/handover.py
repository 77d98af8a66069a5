"""The snapshot that a daemon leaves for the next one, so that a restart forgets nothing.

It holds times on this boot's clock, and is true only until the node speaks again. So it is good in
the same boot, and once.
"""

import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from etxd.protocol.addresses import Address, format_address

log = logging.getLogger("etxd")

FORMAT_VERSION = 1
MAX_FILE_BYTES = 64 << 20
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Handover:
    """One file for each address, as for the sequence number. Without it a start is only slower.

    `sequence` is the stored sequence number. A release that knows no snapshot may have run in
    between, and then that number has moved on.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory

    def _path(self, address: Address) -> Path:
        return self._directory / f"snapshot-{format_address(address)}.json"

    def leave(self, address: Address, sequence: int | None, snapshot: dict[str, Any]) -> None:
        path = self._path(address)
        draft = path.with_suffix(".new")  # no fsync: it is of no use after a crash of the host
        try:
            text = json.dumps(_heading(sequence) | {"router": snapshot}, separators=(",", ":"))
            with open(draft, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(text)
            draft.replace(path)
        except OSError as error:
            log.info("cannot save %s, so the next start is a cold one: %s", path, error.strerror)
            with suppress(OSError):
                draft.unlink()

    def take(self, address: Address, sequence: int | None) -> dict[str, Any] | None:
        path = self._path(address)
        try:
            with path.open("rb") as file:
                path.unlink()  # one that cannot be removed could be used twice
                stored = json.loads(file.read(MAX_FILE_BYTES))
            snapshot = stored.pop("router")
            return snapshot if stored == _heading(sequence) and isinstance(snapshot, dict) else None
        except (OSError, ValueError, RecursionError, AttributeError, KeyError, TypeError):
            return None


def _heading(sequence: int | None) -> dict[str, object]:
    return {"version": FORMAT_VERSION, "boot": BOOT_ID.read_text().strip(), "sequence": sequence}
