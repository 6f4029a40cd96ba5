"""A cache of bounded size."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any


class Recent:
    """A mapping that forgets what has gone unused for longest. It always keeps the newest value."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            entry = self._entries.get(key)
            if entry is None:
                return None
            self._entries.move_to_end(key)
            return entry[0]

    def put(self, key: Hashable, value: Any, weight: int = 1) -> None:
        with self._lock:
            self._entries.pop(key, None)
            while self._entries and self._weight() + weight > self._capacity:
                self._entries.popitem(last=False)
            self._entries[key] = value, weight

    def _weight(self) -> int:
        return sum(weight for _, weight in self._entries.values())
