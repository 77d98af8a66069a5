"""Find the scenario that a word on the command line means."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from etxd.config.textfile import Table, parse_toml, read_text, suggest
from etxd.errors import UserError
from etxlab.scenarios import generate
from etxlab.scenarios.cbrgen import parse_traffic
from etxlab.scenarios.model import Channel, Flow, Scenario
from etxlab.scenarios.ns2 import parse_movement
from etxlab.scenarios.parse import duration_of, parse_scenario
from etxlab.scenarios.topology import is_json, parse_topology
from etxlab.scenarios.values import MAX_FILE_BYTES, MAX_NODES, MAX_TRACE_BYTES

BUILT_IN = Path(__file__).parent
GENERATED = re.compile(r"(line|random|waypoint)-(\d{1,9})|(grid)-(\d{1,9})[x×](\d{1,9})")
GENERATED_FORMS = {
    "line-N": "N nodes in a row, with a flow from the last to the first",
    "grid-CxR": "a clean grid of C columns and R rows, with a flow from corner to corner",
    "random-N": "N nodes in a field with unequal links, and five flows; --seed picks the field",
    "waypoint-N": "N nodes that move through such a field at 1 to 10 m/s, and five flows",
}
FIELDS: dict[str, Callable[[int, int], Scenario]] = {
    "random": generate.random_field,
    "waypoint": generate.waypoint_field,
}
DEFAULT_FLOWS = 5
FLOW_START_S = 17.0  # with hop count, a daemon routes nothing for its first 15 s


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def load_scenario(
    name: str | Path, seed: int = 1, keys: Mapping[str, Any] | None = None
) -> Scenario:
    """A built-in or generated scenario by its name, else a scenario or topology file.

    `keys` replace those of a TOML file before the files that it names are read.
    """
    word = str(name).lower()
    if word in built_in_names():
        return replace(_read(BUILT_IN / f"{word}.toml", seed, keys), built_in=True)
    if match := GENERATED.fullmatch(word):
        return replace(_generated(match, seed), channel=Channel(shared=True), built_in=True)
    if re.fullmatch(r"[\w-]{0,100}", word) and not Path(name).exists():
        known = suggest(word, [*built_in_names(), *GENERATED_FORMS])
        raise UserError(f"{str(name)!r} is neither a file nor a built-in scenario; {known}")
    return _read(Path(name), seed, keys)


def scenario_from_text(
    text: str,
    source: str,
    seed: int = 1,
    folder: Path | None = None,
    keys: Mapping[str, Any] | None = None,
) -> Scenario:
    """TOML or JSON. Only with a `folder` may the text name other files, found from there."""
    name = Path(source).stem
    if is_json(text) or source.lower().endswith(".json"):
        topology = parse_topology(text, source, name)
        mesh = generate.random_flows(topology, DEFAULT_FLOWS, seed, start_s=FLOW_START_S)
        idle = () if mesh.flows else (f"{source} has no link good enough for a flow, so none runs",)
        return replace(mesh, notes=(*mesh.notes, *idle))
    document = Table({**parse_toml(text, source).values, **(keys or {})}, source)
    if folder is None:
        return parse_scenario(document, name)
    base = Scenario(name, 0, ())
    if "topology" in document:
        path = folder / document.text("topology")
        base = parse_topology(read_text(path, MAX_FILE_BYTES), str(path), name)
    elif "movement_trace" in document:
        path = folder / document.text("movement_trace")
        base = parse_movement(read_text(path, MAX_TRACE_BYTES), str(path), duration_of(document))
    if "traffic_trace" not in document:
        return parse_scenario(document, name, base)
    path = folder / document.text("traffic_trace")
    flows, notes = parse_traffic(read_text(path, MAX_FILE_BYTES), str(path), duration_of(document))
    return parse_scenario(document, name, replace(base, notes=(*base.notes, *notes)), flows)


def _read(path: Path, seed: int, keys: Mapping[str, Any] | None) -> Scenario:
    return scenario_from_text(read_text(path, MAX_FILE_BYTES), str(path), seed, path.parent, keys)


def _generated(match: re.Match[str], seed: int) -> Scenario:
    columns, rows = (int(match[2]), 1) if match[1] else (int(match[4]), int(match[5]))
    if not 2 <= columns * rows <= MAX_NODES:
        raise UserError(f"{match[0]} must have from 2 to {MAX_NODES} nodes")
    if match[1] in FIELDS:
        field = FIELDS[match[1]](columns, seed)
        return generate.random_flows(field, DEFAULT_FLOWS, seed, start_s=FLOW_START_S)
    scenario = generate.line(columns) if match[1] else generate.grid(columns, rows)
    return replace(scenario, flows=(Flow(scenario.nodes[-1].name, "0", FLOW_START_S),))
