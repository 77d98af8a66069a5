"""Daemons of any version in the kernel tests' boxes. Only commands talk to them."""

import json
from contextlib import suppress
from itertools import cycle

from etxd.errors import UserError
from tests.kernel.rig import CONTROL, eventually


def launch(box, version, *arguments, settings=""):
    box.version = version
    box.launch("mesh0", *arguments, settings=settings, under=version.prefix)


def alternate(boxes, versions, *arguments, settings=""):
    for box, version in zip(boxes, cycle(versions)):
        launch(box, version, *arguments, settings=settings)


def ask(box, *words):
    """What the box's own version prints for a command with --json."""
    return json.loads(box.run(*box.version.command("etxd", *words, "--json", "--control", CONTROL)))


def answer(box, *words, until=bool):
    """Repeat a command until it succeeds with an answer that will do."""

    def attempt():
        assert box.daemon.poll() is None, f"{box.name}'s daemon ended: {box.log}"
        with suppress(UserError):
            report = ask(box, *words)
            return until(report) and [report]

    return eventually(attempt, f"`etxd {' '.join(words)}` on {box.name}")[0]
