"""The node's sequence number on disk."""

import json
import logging
import os
from collections.abc import Iterable
from functools import reduce
from pathlib import Path

from etxd.protocol.addresses import Address, format_address
from etxd.protocol.numbers import newest

log = logging.getLogger("etxd")

FORMAT_VERSION = 1
MAX_FILE_BYTES = 4096


class SequenceStore:
    """One file for each address, so that daemons in several namespaces can share a directory.

    The protocol is safe without it, so a failure here costs a warning and no more.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._warned = False

    def _path(self, address: Address) -> Path:
        return self._directory / f"sequence-{format_address(address)}.json"

    def load(self, addresses: Iterable[Address]) -> int | None:
        numbers = [n for address in addresses if (n := _read(self._path(address))) is not None]
        return reduce(newest, numbers) if numbers else None

    def save(self, addresses: Iterable[Address], sequence: int) -> None:
        text = json.dumps({"version": FORMAT_VERSION, "sequence": sequence}) + "\n"
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
            for address in addresses:
                replace_durably(self._path(address), text)
        except OSError as error:
            if not self._warned:
                log.warning(
                    "cannot save the sequence number in %s: %s; routing goes on, "
                    "but give --state-dir a writable directory",
                    self._directory,
                    error.strerror,
                )
            self._warned = True


def _read(path: Path) -> int | None:
    try:
        with path.open("rb") as file:
            state = json.loads(file.read(MAX_FILE_BYTES))
    except OSError:  # if it is more than absent, saving will say so
        return None
    except (ValueError, RecursionError):
        state = None
    match state:
        case {"version": 1, "sequence": int(sequence)} if 0 <= sequence < 1 << 32:
            return sequence
    log.warning("%s is damaged; starting without it", path)
    return None


def replace_durably(path: Path, text: str) -> None:
    draft = path.with_suffix(f".{os.urandom(4).hex()}")
    try:
        with draft.open("x") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    directory = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(directory)
    finally:
        os.close(directory)
