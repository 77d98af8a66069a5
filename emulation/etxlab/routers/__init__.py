"""Routing daemons other than etxd. A small file describes each, the built-in ones too."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from string import Template

from etxd.config.textfile import Table, as_integer, as_text, read_toml, suggest
from etxd.errors import UserError

ETXD = "etxd"
BUILT_IN = Path(__file__).parent
FORMAT_VERSION = 1
PLACEHOLDERS = ("interface", "address", "number", "state", "folder", "networks")
KEYS = (
    *("version", "description", "command", "version_command", "port", "ip_protocol", "messages"),
    *("link_local", "prefix_length", "files", "network", "network_options"),
)
MAX_PORTS = 16


@dataclass(frozen=True)
class RouterFile:
    """`command`, `files` and `network` hold $placeholders."""

    name: str
    command: tuple[str, ...]
    messages: str  # what a result calls its routing messages
    ports: tuple[int, ...] = ()  # UDP or TCP, at either end
    ip_protocol: int | None = None
    link_local: bool = False  # it talks over link-local IPv6
    prefix_length: int = 32  # of the node's address
    files: Mapping[str, str] = field(default_factory=dict)  # written to the node's /run
    network: str = "$prefix"  # one line of $networks
    version_command: tuple[str, ...] = ()
    folder: str = ""
    network_options: tuple[str, ...] = ()  # given to the program for each prefix


FROZEN = RouterFile("frozen", ("sleep", "infinity"), "frozen")  # see frozen.py


#: ns-3's own models, which media/ns3/baseline.py runs. AODV's messages are counted by their type.
NS3_MODELS = {
    f"ns3-{name}": RouterFile(f"ns3-{name}", (name,), messages)
    for name, messages in {"aodv": "", "olsr": "OLSR", "dsdv": "DSDV"}.items()
}


def is_ns3_model(router: RouterFile | None) -> bool:
    return router in NS3_MODELS.values()


def built_in_names() -> list[str]:
    return [ETXD, FROZEN.name, *NS3_MODELS, *sorted(path.stem for path in BUILT_IN.glob("*.toml"))]


def load_router(name: str) -> RouterFile | None:
    """A built-in router by its name, else a file. None stands for etxd."""
    word = name.strip().lower()
    if word == ETXD:
        return None
    if word == FROZEN.name:
        return FROZEN
    if word in NS3_MODELS:
        return NS3_MODELS[word]
    if word in built_in_names():
        return _read(BUILT_IN / f"{word}.toml")
    if re.fullmatch(r"[\w-]{0,100}", word) and not Path(name).exists():
        known = suggest(word, built_in_names())
        raise UserError(f"{name!r} is neither a file nor a built-in router; {known}")
    return _read(Path(name))


def _read(path: Path) -> RouterFile:
    table = read_toml(path)
    if table.integer("version", FORMAT_VERSION, low=1) > FORMAT_VERSION:
        raise table.error("version", "is newer than this etxlab can read; upgrade etxd")
    table.allow(KEYS)
    table.text("description", "")
    ports = tuple(table.each("port", lambda value: as_integer(value, 1, 65535), []))
    if len(ports) > MAX_PORTS:
        raise table.error("port", f"lists {len(ports)} ports; the limit is {MAX_PORTS}")
    if not ports and "ip_protocol" not in table:
        raise table.error("port", "is missing; the lab needs it or `ip_protocol` to count overhead")
    return RouterFile(
        name=path.stem,
        command=table.get("command", _as_command),
        messages=table.text("messages", path.stem),
        ports=ports,
        ip_protocol=table.get("ip_protocol", lambda value: as_integer(value, 1, 255), None),
        link_local=table.boolean("link_local", RouterFile.link_local),
        prefix_length=table.integer("prefix_length", RouterFile.prefix_length, low=8, high=32),
        files=_files(table.table("files")),
        network=table.get("network", lambda v: _as_template(v, ("prefix",)), RouterFile.network),
        version_command=table.get("version_command", _as_command, ()),
        network_options=table.get("network_options", lambda v: _as_command(v, ("prefix",)), ()),
        folder=str(path.absolute().parent),
    )


def _files(table: Table) -> dict[str, str]:
    for name, text in table.values.items():
        if isinstance(text, Mapping):
            raise table.error(name, 'needs its whole name in quotes, as in "bird.conf" = ...')
        if not re.fullmatch(r"\w[\w.-]{0,100}", name) or name == "state":
            raise table.error(name[:80], "must be a plain file name, other than `state`")
    return {name: table.get(name, _as_template) + "\n" for name in table.values}


def _as_command(value: object, known: tuple[str, ...] = PLACEHOLDERS) -> tuple[str, ...]:
    """Text is split into words as a shell would split it, but no shell runs it."""
    try:
        words = value if isinstance(value, list) else shlex.split(as_text(value))
    except ValueError as error:
        raise ValueError(f"is not a command line: {str(error).lower()}") from None
    if not words or not words[0]:
        raise ValueError("must name a program")
    return tuple(_as_template(word, known) for word in words)


def _as_template(value: object, known: tuple[str, ...] = PLACEHOLDERS) -> str:
    template = Template(as_text(value))
    if not template.is_valid() or "\0" in template.template:
        raise ValueError("has a stray $ or a null character; write $$ for a dollar sign")
    for name in template.get_identifiers():
        if name not in known:
            raise ValueError(f"has the unknown placeholder ${name}; {suggest(name, known)}")
    return template.template
