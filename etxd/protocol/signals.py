"""How news travels upwards: a part owns a signal, and knows nothing of who listens."""

from collections.abc import Callable
from typing import Generic, ParamSpec

News = ParamSpec("News")


class Signal(Generic[News]):
    def __init__(self) -> None:
        self._listeners: list[Callable[News, object]] = []

    def connect(self, *listeners: Callable[News, object]) -> None:
        """They are called in this order, before the call that made the news returns."""
        self._listeners += listeners

    def __call__(self, *args: News.args, **kwargs: News.kwargs) -> None:
        for listener in self._listeners:
            listener(*args, **kwargs)
