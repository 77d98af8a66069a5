"""How to run a scenario: everything that is not in its file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from etxlab.result import Result
from etxlab.scenarios.model import DaemonSettings, Node, Scenario

DEFAULT_METRIC = "etx"


def _silent(_: object) -> None:
    pass


@dataclass(frozen=True)
class RunOptions:
    metric: str | None = None  # None: the scenario's, else etx
    settings: DaemonSettings = field(default_factory=dict)  # override the scenario's
    seed: int = 1
    out: Path | None = None  # an existing directory for the medium's logs and captures
    keep: bool = False  # stay up after the run, until interrupted
    shell: str | None = None  # open a shell in this node after the run
    progress: Callable[[float], None] = _silent  # told how many of the run's seconds have passed
    finished: Callable[[Result], None] = _silent  # told the result before a network is kept up

    def daemon_settings(self, scenario: Scenario, node: Node) -> dict[str, Any]:
        """One node's configuration, with etxd.toml's keys. `metric` is always there."""
        settings = {"metric": DEFAULT_METRIC, **scenario.settings, **node.settings, **self.settings}
        return settings | ({"metric": self.metric} if self.metric else {})

    def metric_of(self, scenario: Scenario) -> str:
        return str(self.daemon_settings(scenario, Node(""))["metric"]).lower()
