"""A user's own link metric in the simulator, which has no log to tell of a refused cost."""

from pathlib import Path

from etxd.config.metric import load_metric
from etxd.protocol.metric.custom import LinkQuality, cost_by


class OwnMetric:
    """The file's `link_cost`. It keeps the reason for the first cost that a core must refuse."""

    def __init__(self, path: Path) -> None:
        self.refusal: str | None = None
        self._link_cost = load_metric(path)

    def __call__(self, link: LinkQuality) -> float:
        if self.refusal is None:
            try:
                cost_by(self._link_cost, link)
            except ValueError as error:
                self.refusal = str(error)
        return self._link_cost(link)
