"""The filters of `redistribute`: "[deny] RANGE [ge LENGTH] [le LENGTH] [dev INTERFACE]"."""

from collections.abc import Iterable
from dataclasses import dataclass

from etxd.config.patterns import matches
from etxd.protocol.addresses import Prefix


@dataclass(frozen=True, slots=True)
class RouteFilter:
    """Matches the routes that lie within `range`."""

    range: Prefix
    deny: bool = False
    ge: int | None = None
    le: int | None = None
    dev: str | None = None

    def matches(self, prefix: Prefix, interface: str) -> bool:
        return (
            self.range.covers(prefix)
            and (self.ge is None or prefix.length >= self.ge)
            and (self.le is None or prefix.length <= self.le)
            and (self.dev is None or (bool(interface) and matches(self.dev, interface)))
        )

    def __str__(self) -> str:
        options = {"ge": self.ge, "le": self.le, "dev": self.dev}
        words = [f"{name} {value}" for name, value in options.items() if value is not None]
        return " ".join(["deny"] * self.deny + [str(self.range), *words])


def permits(filters: Iterable[RouteFilter], prefix: Prefix, interface: str) -> bool:
    """The first filter that matches decides."""
    return next((not each.deny for each in filters if each.matches(prefix, interface)), False)
