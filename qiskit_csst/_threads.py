"""Keeping BLAS on one thread for the length of a computation."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_num_users = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and restore the user's setting afterwards.

    Our matrices are small, and BLAS's threads spin while they wait for each other, which on a busy
    machine costs ten times what they gain on an idle one. The limit belongs to the process, so
    calls that overlap share it, and the last one to leave lifts it.
    """
    global _num_users
    with _lock:
        if not _num_users:
            # threadpoolctl's own `limit` describes every library first, which outlasts small work.
            for library in _libraries().lib_controllers:
                if (count := library.get_num_threads()) not in (1, None):
                    _limit.callback(library.set_num_threads, count)
                    library.set_num_threads(1)
        _num_users += 1
    try:
        yield
    finally:
        with _lock:
            _num_users -= 1
            if not _num_users:
                _limit.close()


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (SciPy has a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")
