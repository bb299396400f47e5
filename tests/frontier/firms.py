"""Real and simulated firms."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

FINNISH = Path(__file__).parents[2] / "data" / "electricity_firms.csv"
OUTPUTS = ["Energy", "Length", "Customers"]


def finnish():
    return pd.read_csv(FINNISH)


def true_frontier(X, kind, returns):
    f = np.linalg.norm(X, axis=1) if kind == "cost" else X.prod(axis=1) ** (1 / X.shape[1])
    return 3 * f ** (1 if returns == "constant" else 1.3 if kind == "cost" else 0.7)


def simulated(count, kind="production", error="multiplicative", returns="variable", n=2, effect=0.0, seed=0):
    """X with a last column z, y, and each firm's u. σ_u is 0.3 and σ_v is 0.1."""
    rng = np.random.default_rng(seed)
    X, z = rng.uniform(1, 5, (count, n)), rng.uniform(0, 1, count)
    # A third moment is noisy, so u and v are spread evenly over their joint distribution.
    even = rng.permutation(stats.qmc.Halton(2, rng=rng).random(count))
    u, v = stats.halfnorm.ppf(even[:, 0], scale=0.3), stats.norm.ppf(even[:, 1], scale=0.1)
    offset = effect * z + v + (u if kind == "cost" else -u)
    f = true_frontier(X, kind, returns)
    return np.c_[X, z], f + offset if error == "additive" else f * np.exp(offset), u
