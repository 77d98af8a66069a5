"""Keeps the layout tables in the Wireshark dissector equal to the codec's.

After changing a message or an extension, run: python -m etxd.capture.dissector
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

from etxd.capture.reading.schema import FOREIGN_EXTENSIONS, KNOWN_EXTENSIONS, MESSAGES, Field

PATH = Path(__file__).with_name("etxd.lua")
_BEGIN = "-- BEGIN layouts, written by: python -m etxd.capture.dissector\n"
_END = "-- END layouts\n"


def _field_lines(key: str, fields: Iterable[Field]) -> Iterator[str]:
    yield f"    {key} = {{"
    yield from (f'      {{ "{f.name}", "{f.kind.value}", {f.size} }},' for f in fields)
    yield "    },"


def _table_lines() -> Iterator[str]:
    yield "local MESSAGES = {"
    for number, message in MESSAGES.items():
        layout = message.layout
        yield f"  [{number}] = {{"
        yield f'    name = "{message.name}",' + (" has_etx = true," if layout.has_etx else "")
        yield from _field_lines("fields", message.fields)
        if layout.flags:
            yield "    flags = {"
            yield from (f'      {{ "{name}", {bit:#04x} }},' for name, bit in layout.flags.items())
            yield "    },"
        if layout.entries:
            yield f'    entries = "{message.entries}",'
            yield from _field_lines("columns", message.columns)
        yield "  },"
    yield "}"
    yield "local EXTENSIONS = {"
    for number, extension in KNOWN_EXTENSIONS.items():
        yield f"  [{number}] = {{"
        yield f'    name = "{extension.name}",'
        yield from _field_lines("fields", extension.fields)
        yield "  },"
    yield "}"
    yield "local FOREIGN_EXTENSIONS = {"
    for number, (name, field) in FOREIGN_EXTENSIONS.items():
        yield f"  [{number}] = {{"
        yield f'    name = "{name}",'
        yield from _field_lines("fields", [field])
        yield "  },"
    yield "}"


def with_current_layouts(source: str) -> str:
    before, _, rest = source.partition(_BEGIN)
    _, _, after = rest.partition(_END)
    return before + _BEGIN + "".join(line + "\n" for line in _table_lines()) + _END + after


if __name__ == "__main__":
    PATH.write_text(with_current_layouts(PATH.read_text("utf-8")), "utf-8")
