"""Planes that follow less noise than the least-squares ones.

With several features and noisy rows, many sets of planes fit about as well, and the one with the least error owes its
lead to the noise. The average of many smooth fits is nearer to the truth, so the planes are fitted to that instead.
"""

import math

import numpy as np

from dcvx._ensemble.certified_planes import clustered
from dcvx._ensemble.data import Data
from dcvx._ensemble.max_affine.local_search import Search
from dcvx._ensemble.plane_descent import Planes, descended
from dcvx._model.sums.terms import SoftMax

_FITS, _SMOOTH_STEPS, _RIDGE = 10, 80, 6.0
_SPARE_PLANES = 1.5  # times as many as are wanted
_TEMPERATURE = 0.15  # times the root mean squared error
_NOISE_PER_PARAMETER = 1.5  # the variances of the noise that the least-squares planes may have gained by following it


def denoised(planes: Planes, data: Data, pool: SoftMax, count: int, rng: np.random.Generator) -> Planes:
    """The planes stay as they are if they fit better than the noise can explain."""
    error, values = data.error_of(planes.function), np.zeros(data.size)
    temperature = _TEMPERATURE * math.sqrt(error) + 1e-12
    for _ in range(_FITS):
        start = Planes(clustered(pool, math.ceil(_SPARE_PLANES * count), rng), planes.coef)
        smooth = descended(start, data, _SMOOTH_STEPS, ridge=_RIDGE, temperatures=(temperature, temperature))
        values += smooth.function.values(data.X) / _FITS
    calmer = Search(data._replace(y=values), pool, count, rng).settled(planes)
    allowed = error * (1 + _NOISE_PER_PARAMETER * len(planes.vector) / data.size)
    return calmer if data.error_of(calmer.function) <= allowed else planes
