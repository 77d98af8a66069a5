"""A scenario as a file that reads back the same. Defaults are left out."""

import json
import re
from collections.abc import Mapping
from typing import Any

from etxd.config.units import format_rate, parse_rate
from etxlab.scenarios.groups import spell_member
from etxlab.scenarios.model import (
    FIRST_FLOW_PORT,
    Channel,
    Energy,
    Event,
    Flow,
    Link,
    LinkEvent,
    MoveEvent,
    Movement,
    Node,
    Position,
    Scenario,
)
from etxlab.scenarios.radio import USUAL_CHANNELS, radio_keys
from etxlab.scenarios.values import FORMAT_VERSION


def scenario_to_toml(scenario: Scenario) -> str:
    """One line for each node, link, flow and event, as people write these files by hand."""
    lines = []
    for key, value in scenario_document(scenario).items():
        if isinstance(value, list):
            lines += [f"{key} = [", *(f"  {_inline(item)}," for item in value), "]"]
        else:
            lines.append(f"{key} = {_inline(value)}")
    return "\n".join(lines) + "\n"


def scenario_document(scenario: Scenario) -> dict[str, Any]:
    radio = scenario.radio
    head = _present(
        version=FORMAT_VERSION,
        description=scenario.description or None,
        duration=scenario.duration_s,
        settings=scenario.settings or None,
        area=scenario.area_m,
        radio=radio and _present(**radio_keys(radio)),
        channel=_channel(scenario.channel) or None,
        energy=_energy(scenario.energy) or None,
    )
    lists = {
        "nodes": [_node(node) for node in scenario.nodes],
        "links": [_link(link) for link in scenario.links],
        "flows": [_flow(flow, index) for index, flow in enumerate(scenario.flows)],
        "events": [_event(event) for event in scenario.events],
        "programs": [
            _present(node=each.node, command=each.command, start=each.start_s, stop=each.stop_s)
            for each in scenario.programs
        ],
    }
    return head | {key: items for key, items in lists.items() if items}


def _present(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _unless(value: Any, default: Any) -> Any:
    return None if value == default else value


def _rate(rate_bps: int | None) -> str | None:
    if rate_bps is None:
        return None
    short = format_rate(rate_bps)
    return short if parse_rate(short) == rate_bps else f"{rate_bps}bit"


def _pair(pair: tuple[float, float]) -> float | tuple[float, float]:
    return pair[0] if pair[0] == pair[1] else pair


def _channel(channel: Channel) -> dict[str, Any]:
    usual = USUAL_CHANNELS[channel.standard]
    return _present(
        standard=_unless(channel.standard, Channel.standard),
        rate=_rate(_unless(channel.rate_bps, usual.rate_bps)),
        retries=_unless(channel.retries, Channel.retries),
        queue=_unless(channel.queue, Channel.queue),
        duplicate=channel.duplicate or None,
        reorder=channel.reorder or None,
        reorder_delay=_unless(channel.reorder_s, Channel.reorder_s),
        shared=channel.shared or None,
        qos=_unless(channel.qos, usual.qos),
        queue_timeout=_unless(channel.queue_timeout_s, Channel.queue_timeout_s),
        rts=channel.rts or None,
        power=_unless(channel.power_dbm, Channel.power_dbm),
        fading=channel.fading or None,
        burst=channel.burst_s or None,
    )


def _energy(energy: Energy) -> dict[str, Any]:
    return _present(
        transmit=_unless(energy.transmit_w, Energy.transmit_w),
        receive=_unless(energy.receive_w, Energy.receive_w),
        idle=_unless(energy.idle_w, Energy.idle_w),
        battery=energy.battery_j,
    )


def _movement(moves: Movement) -> dict[str, Any]:
    return _present(
        model=moves.model,
        speed=_pair(moves.speed_mps),
        pause=moves.pause_s or None,
        memory=_unless(moves.memory, Movement.memory),
    )


def _place(position: Position, height_m: float | None) -> tuple[float, ...]:
    return position if height_m is None else (*position, height_m)


def _losses(link: Link | LinkEvent) -> dict[str, Any]:
    return _present(
        loss=_pair(link.loss) if link.attenuation_db is None else None,
        attenuation=link.attenuation_db,
        unicast_loss=_pair(link.unicast_loss) or None,
    )


def _node(node: Node) -> dict[str, Any]:
    return _present(
        name=node.name,
        position=node.position and _place(node.position, node.height_m or None),
        movement=node.movement and _movement(node.movement),
        settings=node.settings or None,
        running=_unless(node.running, True),
        sequence=node.sequence,
        lans=list(map(str, node.lans)) or None,
        track=node.track or None,
        drops=node.drops or None,
        battery=node.battery_j,
    )


def _link(link: Link) -> dict[str, Any]:
    return _present(
        between=(link.a, link.b),
        **{key: value for key, value in _losses(link).items() if value or key != "loss"},
        delay=link.delay_s or None,
        rate=_rate(link.rate_bps),
    )


def _flow(flow: Flow, index: int) -> dict[str, Any]:
    reserve = flow.reservation
    return _present(
        source=flow.sender,
        destination=flow.destination,
        members=tuple(map(spell_member, flow.members)) or None,
        protocol=_unless(flow.protocol, Flow.protocol),
        start=flow.start_s,
        stop=flow.stop_s,
        rate=_rate(flow.rate_bps),
        size=flow.size,
        port=_unless(flow.port, FIRST_FLOW_PORT + index),
        reserve=reserve
        and _present(
            rate=_rate(reserve.rate_bps),
            both_ways=reserve.both_ways or None,
            priority=reserve.priority or None,
        ),
    )


def _event(event: Event) -> dict[str, Any]:
    if isinstance(event, LinkEvent):
        return _present(at=event.at_s, between=(event.a, event.b), **_losses(event))
    if isinstance(event, MoveEvent):
        return _present(
            at=event.at_s, node=event.node, position=_place(event.position, event.height_m)
        )
    keep_state = _unless(event.keep_state, True)
    return _present(at=event.at_s, node=event.node, action=event.action, keep_state=keep_state)


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {_inline(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    # TOML spells strings, numbers and booleans as JSON does, but for this one character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _inline(key)
