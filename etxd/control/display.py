"""Reports as text for a person."""

from typing import Any

from etxd.config.units import format_duration, format_rate
from etxd.tables import format_table

Report = dict[str, Any]

MOST_LISTED = 8


def status(report: Report) -> str:
    uptime = format_duration(report["uptime_s"])
    rows = [
        ("State", _state(report)),
        *(("Problem", problem) for problem in report.get("problems", ())),
        ("Daemon", f"etxd {report['version']}, process {report['pid']}, up {uptime}"),
        ("Settings", report["config"] or "no file"),
        *(("Interface", _interface(each)) for each in report["interfaces"]),
        ("Mesh", ", ".join(report["prefixes"]) or "not known yet"),
        *_announced(report),
        ("Metric", _metric(report)),
        ("IPv6", "on" if report.get("ipv6") else "off"),
        ("Keys", report["keys"] or "none: any node in range can join"),
        ("Neighbors", report["neighbors"]),
        ("Routes", report["routes"]),
        ("Networks", _tally(report.get("networks", {}))),
        *([("Groups", _tally(report["groups"]))] if report.get("multicast") else []),
    ]
    counts = report["counters"] | {f"dropped: {why}": n for why, n in report["dropped"].items()}
    totals = [(name.replace("_", " "), count) for name, count in counts.items() if count]
    tables = [format_table((), rows)] + [format_table(("COUNTER", "TOTAL"), totals)] * bool(totals)
    return "\n\n".join(tables)


def _announced(report: Report) -> list[tuple[str, object]]:
    """An older daemon reports only what is configured."""
    withheld = [f"{network}: {why}" for network, why in report.get("withheld", {}).items()]
    rows: list[tuple[str, object]] = []
    for label, items in (
        ("Announce", report["announcing" if "announcing" in report else "announce"]),
        ("Withheld", withheld),
    ):
        rows += [(label, item) for item in items[:MOST_LISTED]]
        if len(items) > MOST_LISTED:
            rows.append((label, f"and {len(items) - MOST_LISTED} more"))
    return rows


def _metric(report: Report) -> str:
    name = report.get("metric_file") or report["metric"]
    return f"{name}, as the paper" if report["behaviour"] == "paper" else str(name)


def _tally(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {what}" for what, count in counts.items() if count) or "none"


def _state(report: Report) -> str:
    if report["state"] == "starting":
        return f"starting: routes in {format_duration(report['ready_in_s'])}"
    return "waiting for an interface" if report["state"] == "waiting" else str(report["state"])


def _interface(interface: Report) -> str:
    address = f", {interface['address']}" if interface["address"] else ""
    return f"{interface['name']} {interface['state']}{address}"


def neighbors(report: list[Report]) -> str:
    columns = {
        "ADDRESS": [each["address"] for each in report],
        "INTERFACE": [each["interface"] for each in report],
        "ETX": [_link_etx(each) for each in report],
        "RATE": [_rate(each["bit_rate_bps"]) for each in report],
        "DELAY": [each["delay_ms"] and f"{each['delay_ms']:.0f}ms" for each in report],
        "COST": [each["cost"] for each in report],
        **_bandwidth(report),
        "FORWARD": [_percent(each["forward_delivery"]) for each in report],
        "REVERSE": [_percent(each["reverse_delivery"]) for each in report],
        "SILENT": [f"{each['silent_s']:.1f}s" for each in report],
        "USABLE": [each["usable"] for each in report],
    }
    return _table(columns)


def routes(report: list[Report]) -> str:
    gateways = [each["gateway"] for each in report]
    columns = {
        "DESTINATION": [each["destination"] for each in report],
        "NEXT HOP": [each["next_hop"] for each in report],
        "INTERFACE": [each["interface"] for each in report],
        "HOPS": [each["hops"] for each in report],
        "COST": [each["cost"] for each in report],
        "EXPIRES": [f"{each['expires_in_s']:.0f}s" for each in report],
        "IN USE": [each["in_use"] for each in report],
        **({"GATEWAY": gateways} if any(gateways) else {}),
    }
    return _table(columns)


def networks(report: list[Report]) -> str:
    keys = ("prefix", "owner", "state", "next_hop", "interface", "hops", "cost")
    return _table({key.upper().replace("_", " "): [each[key] for each in report] for key in keys})


def groups(report: list[Report]) -> str:
    columns = {
        "GROUP": [each["group"] for each in report],
        "STATE": [each["state"] for each in report],
        "LEADER": [each["leader"] for each in report],
        "NEXT HOP": [each["next_hop"] for each in report],
        "BRANCHES": [_few([link["address"] for link in e["branches"]] + e["lans"]) for e in report],
        "PACKETS/S": [each["packets_per_s"] for each in report],
        "MEMBERS": [_few(each["members"]) for each in report],
    }
    refusals = [f"{e['group']} is refused: {e['refusal']}." for e in report if e["refusal"]]
    return "\n".join([_table(columns), *refusals])


def _few(items: list[str]) -> str | None:
    more = len(items) - MOST_LISTED
    return ", ".join(items[:MOST_LISTED]) + (f" and {more} more" if more > 0 else "") or None


def trace(report: Report) -> str:
    hops = enumerate(report["hops"], 1)
    rows = [(number, hop["address"], hop["etx"], hop["total_etx"]) for number, hop in hops]
    return format_table(("HOP", "ADDRESS", "LINK ETX", "TOTAL ETX"), rows)


def nodes(report: list[Report]) -> str:
    keys = ("name", "address", "version", "hops", "cost")
    columns = {key.upper(): [each[key] for each in report] for key in keys}
    return _table(columns | {"STATE": ["up" if each["reachable"] else "down" for each in report]})


def links(report: list[Report]) -> str:
    def ends(key: str) -> list[str]:
        pairs = ((each[key], each[f"{key}_name"]) for each in report)
        return [f"{address} ({name})" if name else address for address, name in pairs]

    columns: dict[str, list[Any]] = {
        "FROM": ends("source"),
        "TO": ends("target"),
        "INTERFACE": [each["interface"] for each in report],
        "ETX": [_link_etx(each) for each in report],
        "COST": [each["cost"] for each in report],
        "FORWARD": [_percent(each["forward_delivery"]) for each in report],
        "REVERSE": [_percent(each["reverse_delivery"]) for each in report],
    }
    return _table(columns)


def _table(columns: dict[str, list[Any]]) -> str:
    return format_table(list(columns), zip(*columns.values(), strict=True))


def _rate(rate_bps: int | None) -> str | None:
    return format_rate(float(f"{rate_bps:.3g}")) if rate_bps else None


def _bandwidth(report: list[Report]) -> dict[str, list[Any]]:
    """Columns that only the metric ETT has."""
    return {
        heading: [_rate(each[key]) for each in report]
        for heading, key in (("CAPACITY", "capacity_bps"), ("RESIDUAL", "residual_bps"))
        if report and key in report[0]
    }


def _link_etx(neighbor: Report) -> object:
    measured = neighbor["reverse_delivery"] is not None
    return "inf" if measured and neighbor["etx"] is None else neighbor["etx"]


def _percent(ratio: float | None) -> str | None:
    return None if ratio is None else f"{ratio:.0%}"
