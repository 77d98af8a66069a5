"""A scenario file's `radio`, `channel` and `movement` tables, read and written."""

from typing import Any, cast, get_args

from etxd.config.textfile import Table, as_number
from etxlab.scenarios import values
from etxlab.scenarios.model import Channel, Movement, MovementModel, PathLoss, Radio, StandardName
from etxlab.scenarios.propagation import reach_m

RANGE_KEYS = ("range", "clear", "loss")
PATH_LOSS_KEYS = ("exponent", "loss_at_1m", "shadowing")
CHANNEL_KEYS = (
    *("standard", "rate", "retries", "queue", "queue_timeout", "shared", "qos"),
    *("rts", "power", "fading", "burst", "duplicate", "reorder", "reorder_delay"),
)
#: What each standard has where a scenario says nothing.
USUAL_CHANNELS = {
    "802.11b": Channel(),
    "802.11g": Channel("802.11g"),
    "802.11n": Channel("802.11n", 6_000_000, qos=True),
}
LEAST_FADING = 0.5  # Nakagami's m


def parse_radio(table: Table, channel: Channel) -> Radio:
    table.allow((*RANGE_KEYS, *PATH_LOSS_KEYS))
    if not (by_signal := [key for key in PATH_LOSS_KEYS if key in table]):
        range_m = table.number("range", Radio.range_m, low=1, high=values.MAX_METRES)
        clear_m = table.number("clear", range_m * Radio.clear_m / Radio.range_m, high=range_m)
        return Radio(range_m, clear_m, table.get("loss", values.as_share, Radio.least_loss))
    for key in RANGE_KEYS:
        if key in table:
            raise table.error(key, f"does not go with `{by_signal[0]}`, since the signal decides")
    path_loss = PathLoss(
        exponent=table.number("exponent", PathLoss.exponent, low=1, high=10),
        at_1m_db=table.number("loss_at_1m", PathLoss.at_1m_db, high=100),
        shadowing_db=table.number("shadowing", PathLoss.shadowing_db, high=30),
    )
    return radio_with(path_loss, channel)


def radio_with(path_loss: PathLoss, channel: Channel) -> Radio:
    range_m = round(reach_m(path_loss, channel), 1)
    return Radio(range_m, range_m, path_loss=path_loss)


def parse_channel(table: Table) -> Channel:
    table.allow(CHANNEL_KEYS)
    usual = USUAL_CHANNELS[table.choice("standard", get_args(StandardName), Channel.standard)]
    return Channel(
        standard=usual.standard,
        rate_bps=table.rate("rate", usual.rate_bps),
        retries=table.integer("retries", usual.retries, high=100),
        queue=table.integer("queue", usual.queue, low=1, high=100_000),
        duplicate=table.get("duplicate", values.as_share, usual.duplicate),
        reorder=table.get("reorder", values.as_share, usual.reorder),
        reorder_s=table.duration("reorder_delay", usual.reorder_s, high=60),
        shared=table.boolean("shared", usual.shared),
        qos=table.boolean("qos", usual.qos),
        queue_timeout_s=table.duration("queue_timeout", usual.queue_timeout_s),
        rts=table.boolean("rts", usual.rts),
        power_dbm=table.number("power", usual.power_dbm, low=-30, high=60),
        fading=table.get("fading", _as_fading, usual.fading),
        burst_s=table.duration("burst", usual.burst_s),
    )


def _as_fading(value: object) -> float:
    if 0 < (shape := as_number(value, 0, 1000)) < LEAST_FADING:
        raise ValueError(f"must be 0 for none, or Nakagami's m from {LEAST_FADING}; 1 is Rayleigh")
    return shape


def parse_movement(table: Table) -> Movement:
    table.allow(("model", "speed", "pause", "memory"))
    model = table.choice("model", get_args(MovementModel), Movement.model)
    if "memory" in table and model != "gauss-markov":
        raise table.error("memory", 'needs model = "gauss-markov"')
    return Movement(
        model=cast(MovementModel, model),
        speed_mps=table.get("speed", values.as_speeds, Movement.speed_mps),
        pause_s=table.duration("pause", Movement.pause_s),
        memory=table.number("memory", Movement.memory, high=1),
    )


def radio_keys(radio: Radio) -> dict[str, Any]:
    """None stands for a key that is left out."""
    if (loss := radio.path_loss) is None:
        return {"range": radio.range_m, "clear": radio.clear_m, "loss": radio.least_loss or None}
    figures = (loss.exponent, loss.at_1m_db, loss.shadowing_db or None)
    return dict(zip(PATH_LOSS_KEYS, figures, strict=True))
