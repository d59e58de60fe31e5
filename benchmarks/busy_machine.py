"""`reconstruct` on BLAS's default threads and on one, beside another busy process."""

from __future__ import annotations

import subprocess
import sys

from threadpoolctl import threadpool_limits

from benchmarks import baselines, models
from benchmarks.stopwatch import timed

_BUSY = "import numpy as np\na = np.ones((600, 600))\nwhile True: a @ a"


def main() -> None:
    estimates = baselines.measure(models.spin_glass(), 235, 0, as_paper=False)
    baselines.quietly(estimates)
    with subprocess.Popen([sys.executable, "-c", _BUSY]) as other:
        try:
            default, _ = timed(lambda: baselines.quietly(estimates))
            with threadpool_limits(1):
                single, _ = timed(lambda: baselines.quietly(estimates))
        finally:
            other.kill()
    print(f"Default threads {default:.1f} s, one thread {single:.1f} s")


if __name__ == "__main__":
    main()
