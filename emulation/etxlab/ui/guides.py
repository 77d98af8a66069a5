"""The guided examples: each is a scenario, and steps that give the commands a viewer could give."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from etxd.config.textfile import Table, read_toml
from etxlab.scenarios.generate import weakened
from etxlab.scenarios.load import built_in_names, load_scenario
from etxlab.scenarios.model import DaemonSettings, Radio, Scenario
from etxlab.scenarios.parse import DEFAULT_DURATION_S

EXAMPLES = Path(__file__).parent / "examples"


@dataclass(frozen=True)
class Step:
    text: str
    button: str  # empty on the last step
    commands: list[Table]


@dataclass(frozen=True)
class Guide:
    key: str
    title: str
    summary: str
    network: str  # a built-in scenario, or a file in `examples`; empty for a field with no node
    weakened: bool  # its lossy links have a weak signal instead
    metrics: list[str]
    seed: int
    settings: DaemonSettings  # over the scenario's
    ends: list[str]  # the nodes that are picked for sending
    preparation: list[Table]  # what has happened before the viewer arrives
    steps: list[Step]

    def scenario(self) -> Scenario:
        if not self.network:
            return Scenario("my-network", DEFAULT_DURATION_S, (), radio=Radio())
        built_in = self.network in built_in_names()
        scenario = load_scenario(self.network if built_in else EXAMPLES / f"{self.network}.toml")
        scenario = weakened(scenario) if self.weakened else scenario
        # A guide starts its own flows.
        return replace(scenario, flows=(), settings={**scenario.settings, **self.settings})


@cache
def guides() -> dict[str, Guide]:
    """In the order in which they are best read."""
    tables = read_toml(EXAMPLES / "guides.toml").tables("guide")
    return {guide.key: guide for guide in map(_guide, tables)}


def _guide(table: Table) -> Guide:
    steps = [
        Step(" ".join(step.text("text").split()), step.text("button", ""), step.tables("commands"))
        for step in table.tables("step")
    ]
    return Guide(
        key=table.text("key"),
        title=table.text("title"),
        summary=table.text("summary"),
        network=table.text("network"),
        weakened=table.boolean("weakened", False),
        metrics=table.each("metrics", str),
        seed=table.integer("seed", 1),
        settings=table.table("settings").values,
        ends=table.each("ends", str),
        preparation=table.tables("preparation"),
        steps=steps,
    )
