"""How to run a scenario: everything that is not in its file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from etxd.config.file import Config, parse_config
from etxd.config.textfile import Table
from etxlab.result import Result
from etxlab.routers import RouterFile
from etxlab.scenarios.model import DaemonSettings, Node, Scenario
from etxlab.scenarios.settings import is_program

DEFAULT_METRIC = "etx"


def _silent(_: object) -> None:
    pass


@dataclass(frozen=True)
class RunOptions:
    metric: str | None = None  # a name, or a FILE.py. None: the scenario's, else etx
    settings: DaemonSettings = field(default_factory=dict)  # override the scenario's
    seed: int = 1
    out: Path | None = None  # an existing directory for the medium's logs and captures
    keep: bool = False  # stay up after the run, until interrupted
    shell: str | None = None  # open a shell in this node after the run
    progress: Callable[[float], None] = _silent  # told how many of the run's seconds have passed
    finished: Callable[[Result], None] = _silent  # told the result before a network is kept up
    router: RouterFile | None = None  # None: etxd
    run_programs: bool = False  # the scenario's own commands, whose output goes to `out`

    @property
    def metric_file(self) -> Path | None:
        return Path(self.metric).absolute() if self.metric and is_program(self.metric) else None

    def config(self, scenario: Scenario, node: Node) -> Config:
        """One node's configuration, checked. A metric's file is left to the caller to load."""
        settings = self.daemon_settings(scenario, node)
        if self.metric_file:
            settings["metric"] = DEFAULT_METRIC
        return parse_config(Table(settings, "settings"))

    def daemon_settings(self, scenario: Scenario, node: Node) -> dict[str, Any]:
        """One node's configuration, with etxd.toml's keys. `metric` is always there."""
        settings = {"metric": DEFAULT_METRIC, **_needed_by_lans(scenario)}
        settings |= {**scenario.settings, **node.settings, **self.settings}
        if node.lans:
            own = settings.get("announce", [])
            settings["announce"] = [*([own] if isinstance(own, str) else own), *map(str, node.lans)]
        return settings | ({"metric": str(self.metric_file or self.metric)} if self.metric else {})

    def metric_of(self, scenario: Scenario) -> str:
        if self.metric and self.metric_file:
            return self.metric
        return str(self.daemon_settings(scenario, Node(""))["metric"]).lower()


def _needed_by_lans(scenario: Scenario) -> dict[str, Any]:
    """What an operator would set on every node, so that the mesh carries its LANs and groups."""
    settings: dict[str, Any] = {"ipv6": True} if scenario.has_ipv6 else {}
    if groups := sorted({flow.destination for flow in scenario.flows if flow.members}):
        settings["multicast"] = groups
    if scenario.has_public_lan:
        settings["accept"] = ["0.0.0.0/0", "::/0"] if scenario.has_ipv6 else ["0.0.0.0/0"]
    return settings
