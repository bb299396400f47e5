"""One fit of a few planes, from its sample: the starts, the search, and a last step on all rows."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dcvx._dataflow.graph import Graph
from dcvx._ensemble.certified_planes import certified_planes, clustered
from dcvx._ensemble.data import Data
from dcvx._ensemble.folds import Folds
from dcvx._ensemble.least_squares import gram
from dcvx._ensemble.max_affine.breakpoints import best_segments
from dcvx._ensemble.max_affine.denoising import denoised
from dcvx._ensemble.max_affine.local_search import MOST_PARAMETERS, Search, polished
from dcvx._ensemble.members.additive import Additive
from dcvx._ensemble.members.line import Line
from dcvx._ensemble.members.member import Fold
from dcvx._ensemble.plane_descent import Planes
from dcvx._ensemble.run import Run
from dcvx._ensemble.streaming import streamed_sums
from dcvx._model.sums.max_affine import MaxAffine
from dcvx._model.sums.terms import SoftMax

_SEARCHED_ROWS, _CERTIFIED_POINTS = 10_000, 2000
_GAMMAS = 0.1, 0.01  # of the certified fits, each of which gives a start
_GAMMA_FOR_ONE_FEATURE = 1e-6
_PATIENCE, _ROWS_PER_TURN = 6, 30


class _Found(NamedTuple):
    cost: float
    planes: Planes
    certified: SoftMax  # that they started from


def fit_max_affine(run: Run) -> MaxAffine:
    sampled, data, seed = run.sampled, run.sampled.data, run.settings.seed
    searched, count = data.first(_SEARCHED_ROWS), min(sampled.identity["n_planes"], data.size)
    run.announce("searching planes", f"at most {count}")
    with run.runner() as runner:
        graph = Graph()
        tasks = [
            graph.add("search-planes", partial(_searched, searched, count, gamma, [seed, at]))
            for at, gamma in enumerate(_GAMMAS if data.n > 1 else [_GAMMA_FOR_ONE_FEATURE])
        ]
        found = runner.run(graph, tasks)
    planes = min(found, key=lambda one: one.cost).planes
    if data.size > searched.size:
        planes = polished(planes, data)
    elif data.n > 1 and len(planes.maximum.intercepts) > 2:  # fewer have no choice of small corners to follow noise in
        planes = denoised(planes, data, found[0].certified, count, np.random.default_rng(seed))
    if not sampled.is_all and len(planes.vector) <= MOST_PARAMETERS:
        planes = _stepped_on_all_rows(planes, run)
    return MaxAffine(sampled.identity, sampled.scaling, planes.function, sampled.sample, run.seconds)


def _searched(data: Data, count: int, gamma: float, seed: list[int]) -> _Found:
    fold = Fold(data, {}, np.random.default_rng(seed))
    pilot = Additive("additive").fit(fold)
    certified = certified_planes(data.first(_CERTIFIED_POINTS), pilot, gamma)
    start = clustered(certified, count, fold.rng) if data.n > 1 else best_segments(certified, data, count)
    search = Search(data, certified, count, fold.rng)
    planes = search.settled(Planes(start, pilot.coef[data.n :]))
    planes = search.improved(planes, min(_PATIENCE, count - 1, data.size // _ROWS_PER_TURN))
    planes = min(Planes.of(Line().fit(fold)), planes, key=search.cost)
    return _Found(search.cost(planes), planes, certified)


def _stepped_on_all_rows(planes: Planes, run: Run) -> Planes:
    """From so near the optimum, one Gauss–Newton step gains nearly all that the other rows can give."""
    data, one_fold = run.sampled.data, Folds(np.zeros(0, np.int64))
    sums = streamed_sums(run, one_fold, [(0, planes.linearised)])
    assert sums is not None  # there is no deadline
    # The planes have followed the sample's noise, so even a perfect step raises its error a little.
    allowance = 4 * len(planes.vector) / data.size
    return planes.stepped(sums[0] + gram(planes.linearised, data), data, allowance=allowance)
