"""The roster and a roll call on a simulated grid. Usage: fleet.py WIDTH HEIGHT LOSS"""

import sys
import time

from etxd import __version__
from etxd.protocol.fleet.rollcall import Replies
from etxlab.media.sim.network import Network
from etxlab.options import RunOptions
from etxlab.scenarios.generate import grid

STEP_S, IDLE_S, LIMIT_S = 5.0, 32.0, 300.0


def main(width: int, height: int, loss: float) -> None:
    network, count = Network(grid(width, height, loss), RunOptions()), width * height
    routers = [node.router for node in network.nodes.values() if node.router]
    fleets = [fleet for router in routers if (fleet := router.fleet(network.now))]
    for fleet, node in zip(fleets, network.nodes.values(), strict=True):
        fleet.introduce(node.name, __version__)
        node.act("it is named")

    def sent() -> float:
        return sum(size for _, size in network._control.values()) / count

    while network.now < LIMIT_S and (least := min(len(f.roster.claims) for f in fleets)) < count:
        print(f"{network.now:.0f} s: every node knows {least}; {sent():.0f} B each", flush=True)
        network.run_until(network.now + STEP_S)
    print(f"{network.now:.0f} s: rosters are whole; {sent():.0f} B each")
    network.run_until(network.now + 2 * STEP_S)
    before = sent()
    network.run_until(network.now + IDLE_S)
    print(f"idle: {(sent() - before) / IDLE_S:.1f} B/s for each node", flush=True)

    began, before, done = network.now, sent(), list[Replies]()
    routers[0].fleet(began)
    fleets[0].roll_calls.start(done.append)
    next(iter(network.nodes.values())).act("a roll call")
    while not done:
        network.step()
    print(f"roll call: {len(done[0])} of {count} answers in {network.now - began:.1f} s", end="")
    print(f"; {sent() - before:.0f} B each. CPU: {time.process_time():.0f} s")


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]))
