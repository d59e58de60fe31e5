"""Recent partial results, by the steps that led to them. Floquet slices begin alike."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Sequence
from typing import Generic, TypeVar

from qiskit_csst.simulation.steps import Step

State = TypeVar("State")


def prefix_keys(context: bytes, steps: Sequence[Step], stride: int) -> dict[int, bytes]:
    """Return a hash of the first k steps, for every k that is a multiple of `stride`."""
    digest, keys = hashlib.sha256(context), {}
    for count, (qubits, matrix) in enumerate(steps, 1):
        digest.update(f"{qubits}{matrix.dtype}".encode() + matrix.tobytes())
        if count % stride == 0:
            keys[count] = digest.digest()
    return keys


class Checkpoints(Generic[State]):
    """Holds states up to a size in all, and forgets the oldest first. Threads may share it."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes, self._lock = max_bytes, threading.Lock()
        self._states: dict[bytes, tuple[State, int]] = {}

    def furthest(self, keys: dict[int, bytes]) -> tuple[int, State | None]:
        """Return the most steps after which a state is held, and that state."""
        with self._lock:
            count = max((count for count, key in keys.items() if key in self._states), default=0)
            return count, self._states[keys[count]][0] if count else None

    def keep(self, key: bytes, state: State, num_bytes: int) -> None:
        with self._lock:
            self._states[key] = state, num_bytes
            excess = sum(size for _, size in self._states.values()) - self._max_bytes
            while excess > 0:
                excess -= self._states.pop(next(iter(self._states)))[1]
