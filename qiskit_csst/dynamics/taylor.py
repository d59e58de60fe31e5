"""Solving dv/dt = Av by Taylor series, with steps as long as the series allows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_csst._threads import one_blas_thread

Vector = NDArray[Any]

# A higher order takes fewer products with A in all, but holds more vectors and cancels more digits.
_ORDER = 30
_TOLERANCE = 1e-13
_POWERS = np.arange(_ORDER + 1)


def evolved(
    derivative: Callable[[Vector], Vector], rate: float, start: Vector, times: Iterable[float]
) -> Iterator[Vector]:
    """Yield exp(At) · start at each of the increasing `times`.

    One series serves all the times within its step, and the steps do not depend on which times
    are asked for, so neither do the results.

    Args:
        derivative: v ↦ Av.
        rate: About the norm of A. Time is counted in units of 1/rate, so that no term overflows.
        start: A vector whose entries are at most about 1.
        times: From 0 on.
    """
    terms = np.empty((_ORDER + 1, len(start)), start.dtype)
    real_terms = terms.view(float)

    def after(duration: float) -> Vector:
        return np.asarray(duration**_POWERS @ real_terms).view(start.dtype)

    def expand(vector: Vector) -> float:
        """Fill in the series about `vector`, and return how far its last terms stay negligible."""
        terms[0] = vector
        for order in _POWERS[1:]:
            np.multiply(derivative(terms[order - 1]), 1 / (order * rate), out=terms[order])
        # The floor keeps terms that have underflowed from promising an endless step.
        last = np.maximum(np.abs(real_terms[-2:]).max(axis=1), 1e-300)
        return float(((_TOLERANCE / last) ** (1 / _POWERS[-2:])).min())

    if not derivative(start).any():
        yield from (start.copy() for _ in times)
        return
    origin, step = 0.0, expand(start)
    for time in times:
        with one_blas_thread():
            while time * rate > origin + step:
                origin, step = origin + step, expand(after(step))
            vector = after(time * rate - origin)
        yield vector
