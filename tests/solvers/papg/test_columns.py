"""P-APG by columns. The tests that take a `method` cover it too."""

import warnings
from itertools import pairwise, product

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import dcvx
from dcvx import ConvexRegressor
from dcvx._fitting import solving as commits
from dcvx._solvers.papg import block_solve, papg
from dcvx._solvers.papg.consensus import Consensus
from dcvx._store import multipliers
from dcvx._store.store import Store
from tests.problem.reference import Model
from tests.problem.test_against_cvxpy import problem
from tests.reference import assert_certified, bowl
from tests.solvers.test_awkward_data import hard_data

pytestmark = [pytest.mark.usefixtures("one_thread"), pytest.mark.filterwarnings("ignore:Solution may be inaccurate")]
X, Y = bowl(120, 2)
OPTIONS = {"method": "papg", "block_size": 30, "gamma": 0.01}


@pytest.mark.parametrize(
    "names", [("expectile",), ("linear",), ("bounds", "lipschitz", "expectile", "linear", "homogeneous")], ids="+".join
)
def test_expectiles_and_linear_terms_agree_with_cvxpy(names):
    model, X, Z, y, w = problem(names, 1)
    reference = Model(model.set_params(method="papg", block_size=6, tol=1e-5).fit(np.c_[X, Z], y, w), X, Z, y, w)
    assert model.report_.objective == pytest.approx(reference.optimum(), rel=1e-5)
    reference.assert_certified()


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_a_linear_term_that_the_function_could_nearly_stand_in_for(noise):
    Z = (X[:60, :1] + 2) ** 0.5 * (1 + noise * np.random.default_rng(0).normal(size=(60, 1)))
    model = ConvexRegressor(**OPTIONS, linear_features=[2], tol=1e-3).fit(np.c_[X[:60], Z], Y[:60] + Z[:, 0])
    Model(model, X[:60], Z, Y[:60] + Z[:, 0], np.ones(60)).assert_certified()


@pytest.mark.parametrize("kind", ["heavy tails", "skewed", "near-ties", "uneven weights", "flat", "wrong shape"])
@pytest.mark.parametrize("rows", [96, pytest.param(512, marks=pytest.mark.slow)])
def test_awkward_data_in_many_small_blocks_are_certified(kind, rows):
    X, y, w = (part if part is None else part[:rows] for part in hard_data(kind))
    model = ConvexRegressor(method="papg", block_size=rows // (12 if rows < 100 else 32), tol=1e-3).fit(X, y, w)
    assert_certified(model, X, y, w)


def test_steps_that_are_far_too_long_end_at_the_best_point_and_not_in_divergence(monkeypatch):
    """For five iterations each block takes twenty times its share, which blows the multipliers up."""
    values, rounds, settings_of = [], [], papg.Papg._settings

    def overstep(solver):
        settings = settings_of(solver)
        values.append(solver._current.value / solver._best.value if solver._best.value > 0 else 1.0)
        rounds.append(settings.rounds)
        return settings._replace(curvature=20 * settings.curvature) if 15 <= len(rounds) < 20 else settings

    monkeypatch.setattr(papg.Papg, "_settings", overstep)
    assert_certified(ConvexRegressor(**OPTIONS).fit(X, Y), X, Y)
    assert max(rounds[:14]) == 1 < max(rounds)
    assert min(values) > 0.9


def test_growing_steps_certify_where_twice_as_many_plain_ones_do_not(monkeypatch):
    iterations = ConvexRegressor(**OPTIONS).fit(X, Y).n_iter_
    monkeypatch.setattr(papg, "next_t", lambda t: t)
    with pytest.warns(ConvergenceWarning):
        ConvexRegressor(**OPTIONS, max_iter=2 * iterations).fit(X, Y)


def test_the_step_is_halved_whenever_the_dual_value_falls(monkeypatch):
    """Steps that are too long for a while stand in for the errors of inexact block solves."""
    seen, settings_of = [], papg.Papg._settings

    def overstep(solver):
        settings = settings_of(solver)
        seen.append((solver._current.value, settings.t))
        return settings._replace(curvature=3 * settings.curvature) if 15 <= len(seen) < 25 else settings

    monkeypatch.setattr(papg.Papg, "_settings", overstep)
    assert_certified(ConvexRegressor(**OPTIONS).fit(X, Y), X, Y)
    falls = [(t, later_t) for (value, t), (later, later_t) in pairwise(seen) if later < (1 - 1e-12) * value]
    assert max(t for t, _ in falls) > 2
    assert all(later_t <= max(t / 2, 1) for t, later_t in falls)


def test_the_shares_of_a_point_add_up_to_one():
    rng = np.random.default_rng(0)
    members = [np.arange(20), *(rng.choice(20, 8, replace=False) for _ in range(4))]
    # Some demands are zero, and some have decayed to the least numbers there are.
    demands = [
        np.float32(rng.random(len(points)) * (points > 4) * (rng.random(len(points)) < 0.7) * 1e-44 ** (points > 15))
        for points in members
    ]
    demand, blocks = (np.float32(np.bincount(np.concatenate(members), one)) for one in (np.concatenate(demands), None))
    total = np.zeros(20)
    for points, own in zip(members, demands, strict=True):
        shares = Consensus(None, None, demand[points], blocks[points]).shares(own)
        assert (shares > 0).all()
        total[points] += shares
    np.testing.assert_allclose(total, 1, rtol=2e-7)


def test_a_block_works_on_its_own_points_and_a_halo_that_does_not_grow_with_the_blocks(monkeypatch):
    members, step = {}, block_solve._proximal_step

    def watched(problem, column, *given):
        members[problem.n_blocks, int(column.members[0])] = len(column.members)
        return step(problem, column, *given)

    monkeypatch.setattr(block_solve, "_proximal_step", watched)
    for count in (4, 25):
        with pytest.warns(ConvergenceWarning):
            ConvexRegressor(method="papg", block_size=1500 // count, max_iter=20).fit(*bowl(1500, 2))
        assert sum(size for (of, _), size in members.items() if of == count) < 3 * 1500


def test_one_block_pair_is_read_without_the_other_columns(tmp_path, monkeypatch):
    model = ConvexRegressor(**OPTIONS, store=tmp_path).fit(X, Y)
    pairs = {pair: dcvx.read_multipliers(tmp_path, *pair) for pair in product(range(4), repeat=2)}
    np.testing.assert_array_equal(sum(pairs.values()).toarray(), model.multipliers_.toarray())
    entries, read = [], multipliers.read_array

    def counted(url, path, *rows):
        array = read(url, path, *rows)
        entries.extend(array if path.endswith("value") else [])
        return array

    monkeypatch.setattr(multipliers, "read_array", counted)
    assert dcvx.read_multipliers(tmp_path, 0, 1).nnz == len(entries) > 0


def test_commits_go_by_time_and_a_resumed_fit_equals_an_unbroken_one(tmp_path, monkeypatch):
    committed, commit = [], Store.commit
    monkeypatch.setattr(commits, "_WORK_PER_COMMIT", np.inf)
    monkeypatch.setattr(Store, "commit", lambda *given: committed.append(len(given[1].history)) or commit(*given))
    model = ConvexRegressor(**OPTIONS, loss="expectile", tau=0.7, tol=1e-9)
    with warnings.catch_warnings(action="ignore"):
        whole = model.set_params(max_iter=25).fit(X, Y).to_xarray()
        model.set_params(store=tmp_path, max_iter=12).fit(X, Y).set_params(max_iter=25).fit(X, Y)
    assert committed == [1, 12, 13, 25]
    np.testing.assert_array_equal(dcvx.load(tmp_path).to_xarray().duality_gap, whole.duality_gap)


def test_every_block_reports_its_time():
    events = []
    ConvexRegressor(**OPTIONS, tol=0.1, callback=events.append).fit(X, Y)
    assert all(len(event.block_seconds) == 4 and min(event.block_seconds) > 0 for event in events)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "huber"}, "method='papg' cannot fit with loss='huber'"),
        ({"loss": "expectile", "method_options": {"as_printed": True}}, "as_printed cannot fit with loss"),
    ],
)
def test_what_the_split_cannot_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ConvexRegressor(**OPTIONS, **options).fit(X, Y)
