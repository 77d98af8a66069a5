"""Drives a workbench as the page does, on a wall clock of the test's own."""

from etxd.config.textfile import Table
from etxlab.ui.workbench import Workbench

TICK_S = 0.1
MAX_TICKS = 20_000
PATIENCE_S = 90  # of virtual time

DIAMOND = b"""
radio = { range = 250, clear = 230 }
nodes = [
  { name = "S", position = [0, 150] },
  { name = "A", position = [170, 0] },
  { name = "B", position = [170, 300] },
  { name = "D", position = [340, 150] },
]
"""


class Driver:
    def __init__(self, bench=None):
        self.bench = bench or Workbench()
        self.page = {}
        self.updates = []
        self._wall_s = 1.0

    def do(self, command, **details):
        self.bench.obey(Table({"do": command, **details}, ""))
        self.tick()
        self.until(lambda: not self.page["clock"].get("warming"))

    def open(self, text, name="test.toml"):
        self.bench.open_file(name, text)
        self.do("options")

    def tick(self):
        self._wall_s += TICK_S
        update = self.bench.tick(self._wall_s)
        self.page |= update
        self.updates.append(update)

    def until(self, condition):
        end_s = self.page["clock"]["now"] + PATIENCE_S
        for _ in range(MAX_TICKS):
            if condition():
                return
            assert self.page["clock"]["now"] < end_s, "the condition never came true"
            self.tick()
        raise AssertionError("time stands still")

    def run(self, virtual_s):
        end_s = self.page["clock"]["now"] + virtual_s
        self.until(lambda: self.page["clock"]["now"] >= end_s)

    def all(self, key):
        return [item for update in self.updates for item in update.get(key, [])]

    def sentences(self):
        return [f"{line['node']} {line['text']}" for line in self.all("lines")]

    def paths(self, lane=0):
        return ["-".join(path["nodes"]) for path in self.page["lanes"][lane]["paths"]]

    def score(self, lane=0):
        return self.page["lanes"][lane]["score"]

    def links(self):
        return {f"{link['a']}-{link['b']}": link for link in self.page["world"]["links"]}
