"""What is on the bench, and the commands that put something else there."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from etxd.config.textfile import Table, as_choice, decode
from etxd.errors import UserError
from etxd.protocol.settings import METRICS
from etxlab.live import registry
from etxlab.options import RunOptions
from etxlab.scenarios.load import built_in_names, load_scenario, scenario_from_text
from etxlab.scenarios.model import Scenario
from etxlab.scenarios.values import as_name
from etxlab.scenarios.write import scenario_to_toml
from etxlab.ui.guides import Guide, guides
from etxlab.ui.networks import MAX_NODES, generated, watchable
from etxlab.ui.real import Daemon, RealMesh
from etxlab.ui.simulation import Simulation
from etxlab.ui.view import MAX_LINES, SINGLE, Json, Line, Options, Source

SPEEDS = (0.1, 20.0)
MAX_SEED = 2**31
SWITCHES = ("playing", "slow_motion", "probes", "chatter")
PASSING = ("step", "look", "rest", "send")  # commands that leave the network as it is
MAX_SHELVED = 5


@dataclass(frozen=True)
class Shelved:
    """A network that another has replaced. Its time stands still until it is taken back."""

    simulation: Simulation
    guide: Guide | None
    step: int
    edited: bool


class Workbench:
    """A command that fails raises UserError, and leaves the network as it was."""

    _source: Source

    def __init__(self) -> None:
        self.options = Options()
        self._guide: Guide | None = None
        self._step = 0
        self._edited = False  # by the viewer, since the network was opened
        self._run = 0  # counts starts, so that the page knows when to clear its lists
        self._opened = 0  # counts networks, so that it knows when to frame the picture anew
        self._lines: deque[Line] = deque(maxlen=MAX_LINES)
        self._shelves: dict[str, deque[Shelved]] = {
            way: deque(maxlen=MAX_SHELVED) for way in ("undo", "redo")
        }
        self._notices: list[str] = []
        self._sent: Json = {}
        self._commands: dict[str, Callable[[Table], None]] = {
            "example": lambda request: self.open_example(request.choice("key", guides())),
            "built_in": lambda r: self.open(load_scenario(r.choice("name", built_in_names()))),
            "generate": self._generate,
            "follow": lambda request: self.follow(key=request.text("key")),
            "restart": self._restart,
            "options": self._set_options,
            "next": self._next_step,
            "undo": lambda request: self._go("undo", "redo", request),
            "redo": lambda request: self._go("redo", "undo", request),
            "leave_guide": self._leave_guide,
        }
        self.open_example(next(iter(guides())))

    def obey(self, request: Table) -> None:
        self._commands.get(request.text("do"), self._change)(request)

    def open(self, scenario: Scenario, seed: int = 1) -> None:
        metrics = [RunOptions().metric_of(scenario)]
        self._replace(Simulation(watchable(scenario), metrics, seed, self.options))

    def open_file(self, name: str, data: bytes) -> None:
        """It comes from a page, so it may name no other file, and no code."""
        self.open(scenario_from_text(decode(data, name), name))

    def open_example(self, key: str, seed: int | None = None) -> None:
        guide = guides()[key]
        seed = guide.seed if seed is None else seed
        scenario = guide.scenario()
        self._replace(Simulation(scenario, guide.metrics, seed, self.options, guide.preparation))
        self._guide, self._step = guide, 0

    def attach(self, sockets: Sequence[Path]) -> None:
        daemons = [Daemon(socket) for socket in sockets]
        self._replace(RealMesh("Running daemons", daemons, self.options))

    def follow(self, pid: int | None = None, key: str | None = None) -> None:
        """Watch a network of the lab: the one with this key, of this process, or the newest."""
        found = [n for n in registry.running() if pid in (None, n.pid) and key in (None, _key(n))]
        if not found:
            raise UserError(
                "no such network of the lab is up; start one with `etxlab run SCENARIO --keep`, "
                "and run the workbench as root too"
            )
        network = max(found, key=lambda network: network.pid)
        daemons = [Daemon(Path(n.control), name, n.address) for name, n in network.nodes.items()]
        self._replace(RealMesh(network.scenario, daemons, self.options))

    def saved(self) -> tuple[str, str]:
        """The network's name, and its scenario file."""
        scenario = self._simulation().scenario()
        return scenario.name, scenario_to_toml(scenario)

    def catalogue(self) -> Json:
        return {
            "examples": [
                {"key": guide.key, "title": guide.title, "summary": guide.summary}
                for guide in guides().values()
            ],
            "built_in": built_in_names(),
            "running": [
                {"key": _key(n), "pid": n.pid, "name": n.scenario, "nodes": len(n.nodes)}
                for n in registry.running()
            ],
            "max_nodes": MAX_NODES,
        }

    def everything(self) -> Json:
        """For a page that has just connected. Later updates build on it."""
        return self._sent | {"lines": list(self._lines)}

    def tick(self, wall_s: float) -> Json:
        """Let time pass, and return what has changed."""
        news = self._source.tick(wall_s)
        self._lines += news.lines
        sections: Json = self._source.sections() | {
            "run": {"number": self._run, "network": self._opened},
            "options": asdict(self.options),
            "guide": self._describe_guide(),
        }
        for way, shelf in self._shelves.items():
            if shelf and not sections["network"]["edits"].get(way):
                sections["network"]["edits"][way] = self._describe_swap(way)
        news.notices, self._notices = [*news.notices, *self._notices], []
        changed = {k: v for k, v in sections.items() if k not in self._sent or v != self._sent[k]}
        self._sent = sections
        told = {"flights": news.flights, "lines": news.lines[-MAX_LINES:], "notices": news.notices}
        return changed | {key: items for key, items in told.items() if items}

    def close(self) -> None:
        self._source.close()

    def _replace(self, source: Source) -> None:
        if self._run:
            self._put_away()
        if self._edited:
            self._notices.append("Undo brings back the network that you had changed.")
        self._begin(source)
        self._opened, self._edited = self._opened + 1, False
        options = self.options
        options.node, options.playing, options.speed = None, True, 1.0
        # Moving nodes set off search after search, and would stand still for each.
        options.slow_motion = not (isinstance(source, Simulation) and source.has_movers)

    def _put_away(self) -> None:
        self._shelves["redo"].clear()
        if self._edited:
            self._shelves["undo"].append(self._shelved())
        self._source.close()

    def _shelved(self) -> Shelved:
        return Shelved(self._simulation(), self._guide, self._step, self._edited)

    def _go(self, way: str, back: str, request: Table) -> None:
        """Through this network's own changes, and then to the one before it or after it."""
        if self._simulation().edits.on_offer()[way] or not self._shelves[way]:
            self._source.obey(request)
            return
        self._shelves[back].append(self._shelved())
        taken = self._shelves[way].pop()
        self._begin(taken.simulation)
        self._guide, self._step, self._edited = taken.guide, taken.step, taken.edited
        self._opened, self.options.node = self._opened + 1, None

    def _describe_swap(self, way: str) -> str:
        left = self._shelves[way][-1].simulation.scenario().name
        return f"leaving {left}" if way == "undo" else f"opening {left}"

    def _begin(self, source: Source) -> None:
        self._source, self._guide = source, None
        self.options.why = None
        self._run += 1
        self._lines.clear()

    def _simulation(self) -> Simulation:
        if not isinstance(self._source, Simulation):
            raise UserError("this network is real, and the workbench only watches it")
        return self._source

    def _change(self, request: Table) -> None:
        self._source.obey(request)
        if request.text("do") not in PASSING and isinstance(self._source, Simulation):
            self._edited = True
            self._shelves["redo"].clear()
        if request.text("do") == "remove_node":
            self._guide = None  # its steps may name the node
        if isinstance(self._source, Simulation) and not self._source.has_node(self.options.node):
            self.options.node = None

    def _generate(self, request: Table) -> None:
        seed = request.integer("seed", 1, high=MAX_SEED)
        self.open(generated(request, seed), seed)

    def _restart(self, request: Table) -> None:
        """The network as edited, from time zero. An example that is untouched starts over."""
        old = self._simulation()
        metrics = request.each("metrics", lambda m: as_choice(m, METRICS), list(old.metrics))
        if not 1 <= len(metrics) <= 2:
            raise request.error("metrics", "must name one metric, or two to compare")
        seed = request.integer("seed", old.seed, high=MAX_SEED)
        if "metrics" in request and (tuple(metrics), seed) == (old.metrics, old.seed):
            return
        if self._guide and not self._edited and tuple(metrics) == old.metrics:
            self.open_example(self._guide.key, seed)
        else:
            new = Simulation(old.scenario(), metrics, seed, self.options)
            self._put_away()
            self._begin(new)
            self.options.playing = True

    def _set_options(self, request: Table) -> None:
        request.allow(("do", "speed", "node", "why", *SWITCHES))
        options = self.options
        values: Json = {key: request.boolean(key, getattr(options, key)) for key in SWITCHES}
        values["speed"] = request.number("speed", options.speed, low=SPEEDS[0], high=SPEEDS[1])
        values["node"] = request.get("node", lambda v: v and as_name(v), options.node) or None
        if "why" in request:
            values["why"] = request.integer("why", low=SINGLE)
        else:
            values["why"] = None if "node" in request else options.why
        looks_elsewhere = (values["node"], values["why"]) != (options.node, options.why)
        vars(options).update(values)
        if looks_elsewhere:
            self._source.obey(Table({"do": "look"}, ""))

    def _next_step(self, _: Table) -> None:
        if self._guide is None or self._step == len(self._guide.steps) - 1:
            raise UserError("the example has no further step; open another")
        if self._simulation().is_busy:
            raise UserError("this step is not over yet; let it play")
        self.options.playing = True
        for command in self._guide.steps[self._step].commands:
            self._commands.get(command.text("do"), self._source.obey)(command)
        self._step += 1

    def _leave_guide(self, _: Table) -> None:
        self._guide = None

    def _describe_guide(self) -> Json | None:
        if self._guide is None:
            return None
        guide, keys = self._guide, list(guides())
        step, position = guide.steps[self._step], keys.index(guide.key) + 1
        return {
            "title": guide.title,
            "place": f"Example {position} of {len(keys)}",
            "text": step.text,
            "button": step.button,
            "busy": self._simulation().is_busy,
            "ends": guide.ends,
            "following": keys[position] if position < len(keys) else None,
        }


def _key(network: registry.RunningNetwork) -> str:
    """One process may have several networks up."""
    return next(iter(network.nodes.values())).control
