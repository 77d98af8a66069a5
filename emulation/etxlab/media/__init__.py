"""Each medium is a module here with `run(scenario, options) -> Result`."""

import importlib
from collections.abc import Sequence

from etxd.errors import UserError
from etxlab.live.namespace import require
from etxlab.live.routing import routing_of
from etxlab.options import RunOptions
from etxlab.result import Result
from etxlab.routers import FROZEN, RouterFile, is_ns3_model
from etxlab.scenarios.model import Scenario

MEDIA = ("veth", "sim", "ns3", "wifi")


def usual_medium(routers: Sequence[RouterFile | None]) -> str:
    """The quickest on which these can be compared."""
    if all(router in (None, FROZEN) or is_ns3_model(router) for router in routers):
        return "sim"
    return "ns3" if any(map(is_ns3_model, routers)) else "veth"


def is_real_time(medium: str, router: RouterFile | None) -> bool:
    return medium != "sim" and not is_ns3_model(router)


def check_medium(medium: str, router: RouterFile | None, here: bool = True) -> None:
    """Refuse a medium that cannot run this router at all, or cannot on this machine."""
    if router and is_ns3_model(router):
        if medium not in ("sim", "ns3"):
            raise UserError(f"{router.name} runs inside ns-3, not on {medium}; leave out --medium")
        if here:
            importlib.import_module("etxlab.media.ns3.build").built_program("baseline.cc")
    elif medium == "sim" and router and router != FROZEN:
        raise UserError(f"the simulator runs only etxd; use --medium veth for {router.name}")
    elif medium != "sim" and here:
        require(*routing_of(router).programs)


def run_on(medium: str, scenario: Scenario, options: RunOptions) -> Result:
    """Run a scenario on a medium, which is imported only now: each has its own needs."""
    module = "ns3.baseline" if is_ns3_model(options.router) else medium
    result: Result = importlib.import_module(f"etxlab.media.{module}").run(scenario, options)
    return result
