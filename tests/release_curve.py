"""The curve of problems/slab1d.py from its Laplace transform. Run it to write slab1d.csv."""

import mpmath as mp
import numpy as np
from truth import invert_laplace

TRUTH = {"alpha": 0.6, "D": 0.02, "transfer": 0.15}
TIMES = np.array([float(f"{t:.3g}") for t in np.geomspace(0.05, 1000, 30)])
NOISE = 0.004


def released(times, alpha, D, transfer):
    def transform(s):
        q = mp.sqrt(s**alpha / D)
        return 1 / (s * q * (mp.coth(q) + D * q / transfer))

    return np.array([invert_laplace(transform, t) for t in times])


if __name__ == "__main__":
    noisy = released(TIMES, **TRUTH) + np.random.default_rng(1).normal(0, NOISE, len(TIMES))
    print(f"# Synthetic: a Laplace-domain solution with {TRUTH}, plus noise of {NOISE}.")
    print(
        "time (h),released",
        *(f"{t:g},{y:.4f}" for t, y in zip(TIMES, noisy, strict=True)),
        sep="\n",
    )
