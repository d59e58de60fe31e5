"""How far a sparse solution is from the truth, judged from the samples that it did not see."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qiskit_csst.reconstruction.samples import Array, Indices, Samples


@dataclass(frozen=True, eq=False)
class Band:
    samples: Samples
    level: Array

    @classmethod
    def of(
        cls, samples: Samples, held_out: Array, fitted: Array, freedom: Array, visible: float
    ) -> Band:
        count, weight = samples.counts, samples.noise**-2.0
        ratio = samples.average(weight * (held_out - samples.values) ** 2)
        floor = np.maximum(freedom / count, np.sqrt(0.5 / count))
        return cls(samples, np.maximum(ratio - 1, floor) / samples.average(weight))

    def variances(self, rows: Indices, positions: Array) -> tuple[Array, Array]:
        samples = self.samples.rows(rows)
        far = np.empty((len(rows), len(positions)))
        for row, measured in enumerate(samples.measured):
            slices = samples.slices[measured]
            after = np.searchsorted(slices, positions).clip(0, len(slices) - 1)
            gap = np.minimum(abs(positions - slices[after]), abs(positions - slices[after - 1]))
            far[row] = np.clip(gap * len(slices) / samples.num_times / 3 - 1, 0, 1)
        return self.level[rows, None] + 0 * far, far * samples.variation()[:, None]
