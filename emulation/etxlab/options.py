"""How to run a scenario: everything that is not in its file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from etxlab.scenarios.model import DaemonSettings, Node, Scenario

METRICS = ("etx", "hops", "ett")
DEFAULT_METRIC = "etx"


def _silent(_seconds: float) -> None:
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

    def daemon_settings(self, scenario: Scenario, node: Node) -> dict[str, Any]:
        """One node's configuration, with etxd.toml's keys. `metric` is always there."""
        settings = {"metric": DEFAULT_METRIC, **scenario.settings, **node.settings, **self.settings}
        return settings | ({"metric": self.metric} if self.metric else {})

    def metric_of(self, scenario: Scenario) -> str:
        return str(self.daemon_settings(scenario, Node(""))["metric"]).lower()
