"""A flow's reservation, made at its source with the command that an operator would use."""

import contextlib
import json
import subprocess

from etxd.errors import UserError
from etxlab.live.namespace import last_line
from etxlab.live.network import Node
from etxlab.live.routing import CONTROL_SOCKET, ETXD
from etxlab.scenarios.model import Flow


def reserve(source: Node, flow: Flow, address: str) -> dict[str, object]:
    """etxd's answer. If the command failed, `state` is `failed` and `reason` says why."""
    assert flow.reservation
    arguments = ["add", "--to", address, "--protocol", flow.protocol, "--port", str(flow.port)]
    arguments += ["--rate", f"{flow.reservation.rate_bps}bit"]
    if flow.reservation.both_ways:
        arguments.append("--both-ways")
    if flow.reservation.priority:
        arguments += ["--priority", str(flow.reservation.priority)]
    try:
        return dict(json.loads(_ask(source, *arguments, "--json")))
    except UserError as error:
        return {"state": "failed", "reason": str(error)}


def release(source: Node, reservation_id: object) -> None:
    with contextlib.suppress(UserError):  # it has lapsed, or gone with a restart
        _ask(source, "remove", str(reservation_id))


def _ask(node: Node, *arguments: str) -> str:
    argv = [*ETXD, "reserve", *arguments, "--control", f"/run/{CONTROL_SOCKET}"]
    process = node.spawn(argv, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    output, errors = process.communicate()
    if process.returncode and not output:  # a refusal exits non-zero too, but is an answer
        raise UserError(last_line(str(errors)))
    return str(output)
