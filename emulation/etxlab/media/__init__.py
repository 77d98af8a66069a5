"""Each medium is a module here with `run(scenario, options) -> Result`."""

import importlib

from etxd.errors import UserError
from etxlab.live.namespace import require
from etxlab.live.routing import routing_of
from etxlab.options import RunOptions
from etxlab.result import Result
from etxlab.routers import FROZEN, RouterFile
from etxlab.scenarios.model import Scenario

MEDIA = ("veth", "sim", "ns3", "wifi")


def check_medium(medium: str, router: RouterFile | None, here: bool = True) -> None:
    """Refuse a medium that cannot run this router at all, or cannot on this machine."""
    if medium == "sim" and router and router != FROZEN:
        raise UserError(f"the simulator runs only etxd; use --medium veth for {router.name}")
    if medium != "sim" and here:
        require(*routing_of(router).programs)


def run_on(medium: str, scenario: Scenario, options: RunOptions) -> Result:
    """Run a scenario on a medium, which is imported only now: each has its own needs."""
    result: Result = importlib.import_module(f"etxlab.media.{medium}").run(scenario, options)
    return result
