"""Each medium is a module here with `run(scenario, options) -> Result`."""

import importlib

from etxlab.options import RunOptions
from etxlab.result import Result
from etxlab.scenarios.model import Scenario

MEDIA = ("veth", "sim", "ns3", "wifi")


def run_on(medium: str, scenario: Scenario, options: RunOptions) -> Result:
    """Run a scenario on a medium, which is imported only now: each has its own needs."""
    result: Result = importlib.import_module(f"etxlab.media.{medium}").run(scenario, options)
    return result
