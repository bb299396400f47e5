import pickle
import weakref

import numpy as np

from dcvx._solvers.papg.consensus import Consensus, PointSums
from tests.problems import random_fit, random_problem


def consensus_for(problem, rng):
    ones = np.ones(problem.size)
    values, slopes = random_fit(rng, problem)
    return Consensus.of(values, ones, PointSums(np.arange(problem.size), ones, ones, ones, ones), slopes)


def test_a_replay_keeps_one_tree_for_each_fit():
    rng = np.random.default_rng(0)
    problem, other = (random_problem(rng, 40, 2) for _ in range(2))
    beside, replayed = consensus_for(other, rng), [consensus_for(problem, rng) for _ in range(4)]
    its_tree = beside.tree(other)
    leaves = [weakref.ref(consensus.tree(problem).leaves) for consensus in replayed]
    assert [one() is not None for one in leaves] == [False, False, False, True]
    assert beside.tree(other) is its_tree
    np.testing.assert_array_equal(replayed[0].tree(problem).leaves[0, -1], replayed[0].values[:16])


def test_the_tree_is_not_spilled_and_goes_with_its_consensus():
    rng = np.random.default_rng(0)
    problem = random_problem(rng, 40, 2)
    consensus = consensus_for(problem, rng)
    spilled = pickle.dumps(consensus)
    leaves = weakref.ref(consensus.tree(problem).leaves)
    assert pickle.dumps(consensus) == spilled
    del consensus
    assert leaves() is None
