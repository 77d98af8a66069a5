"""A node's name: one label of a host name, so that it is safe in any file and on any screen."""

import re

from etxd.config.textfile import as_text, describe
from etxd.protocol.wire.fleet import NAME_BYTES


def clean_name(text: str) -> str:
    """The nearest name to any text, such as another node's. It may be empty."""
    return re.sub(r"[^A-Za-z0-9_-]+", "-", text).strip("-")[:NAME_BYTES].rstrip("-")


def as_name(value: object) -> str:
    name = as_text(value)
    if not name or clean_name(name) != name:
        raise ValueError(
            f"must be at most {NAME_BYTES} letters, digits and inner hyphens, such as barn-roof, "
            f"not {describe(value)}"
        )
    return name
