"""Columns of equal length that grow at a constant cost per row."""

from typing import Any

import numpy as np

from d2swarm_core.arrays import Array


class Table:
    """Each column is an attribute: a contiguous view, which is good until the next `append` or `keep`."""

    def __init__(self, **examples: Any) -> None:
        """An example row gives each column its shape, its type and its default."""
        self._defaults = {name: np.asarray(example) for name, example in examples.items()}
        self._storage = {name: example[None][:0] for name, example in self._defaults.items()}
        self._length = self._capacity = 0

    def __len__(self) -> int:
        return self._length

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_") or name not in self._storage:
            raise AttributeError(name)
        return self._storage[name][: self._length]

    def append(self, count: int, **columns: Any) -> Array:
        """Add rows, and return their indices."""
        start, self._length = self._length, self._length + count
        if self._length > self._capacity:
            self._capacity = 2 * self._length
            for name, default in self._defaults.items():
                grown = np.full((self._capacity, *default.shape), default)
                grown[:start] = self._storage[name][:start]
                self._storage[name] = grown
        for name, values in columns.items():
            self._storage[name][start : self._length] = values
        return np.arange(start, self._length)

    def keep(self, mask: Array) -> None:
        """Drop the other rows."""
        if not mask.all():
            before, self._length = self._length, int(np.count_nonzero(mask))
            for name, column in self._storage.items():
                column[: self._length], column[self._length : before] = column[:before][mask], self._defaults[name]
