"""The message authentication code: what `auth` adds to a datagram, and `inspect` verifies."""

import hmac
import struct
from collections.abc import Iterable

from etxd.protocol.addresses import Address
from etxd.protocol.wire.codec import encode_extension
from etxd.protocol.wire.extensions import CODE_BYTES, Code

_CODE_HEADER = bytes((Code.TYPE, CODE_BYTES))
_TRAILER_BYTES = len(_CODE_HEADER) + CODE_BYTES


def sign(key: bytes, source: Address, destination: Address, data: bytes) -> bytes:
    """Return `data` with a Code extension after it."""
    return data + encode_extension(Code(_code(key, source, destination, data)))


def verifying_key(
    keys: Iterable[bytes], source: Address, destination: Address, data: bytes
) -> int | None:
    """The position of the key that signed this datagram between these IP addresses, if any."""
    if data[-_TRAILER_BYTES:-CODE_BYTES] != _CODE_HEADER:
        return None
    signed, code = data[:-_TRAILER_BYTES], data[-CODE_BYTES:]
    for position, key in enumerate(keys):
        if hmac.compare_digest(code, _code(key, source, destination, signed)):
            return position
    return None


def _code(key: bytes, source: Address, destination: Address, data: bytes) -> bytes:
    covered = struct.pack("!II", source, destination) + data
    return hmac.digest(key, covered, "sha256")[:CODE_BYTES]
