"""Tables that cannot outgrow memory, however long the capture."""

from collections import OrderedDict
from collections.abc import Callable
from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class Recent(OrderedDict[Key, Value]):
    """Forgets the entry stored longest ago, once it holds more than `limit`."""

    def __init__(self, limit: int = 10_000) -> None:
        super().__init__()
        self._limit = limit

    def store(self, key: Key, value: Value) -> Value:
        self[key] = value
        self.move_to_end(key)
        if len(self) > self._limit:
            self.popitem(last=False)
        return value


class Memo(dict[Key, Value]):
    """A function's results, by its one argument. A hit costs half of what `lru_cache` takes."""

    def __init__(self, function: Callable[[Key], Value], limit: int = 1 << 14) -> None:
        self._function, self._limit = function, limit

    def __missing__(self, key: Key) -> Value:
        if len(self) == self._limit:
            self.clear()
        value = self[key] = self._function(key)
        return value
