import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from dcvx import ConvexRegressor
from dcvx._solvers.newton.alcc_newton import AlccNewton
from dcvx._solvers.papg.papg import Papg
from tests.reference import Statement, assert_certified, bowl

X, Y = bowl(40, 2)


@pytest.mark.parametrize("max_iter", [1, 2, 6])
def test_an_early_stop_is_feasible_with_true_bounds(method, max_iter):
    model = ConvexRegressor(monotonic_cst=[1, 0], method=method, block_size=12, max_iter=max_iter)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model.fit(X, Y)
    assert_certified(model, X, Y, status="max_iter")
    assert model.report_.n_iter == max_iter
    assert model.report_.lower_bound < Statement(model, X, Y).solve(1e-3)[0] < model.report_.objective


def test_max_time_gives_a_feasible_model(method):
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model = ConvexRegressor(method=method, block_size=12, max_time=1e-9).fit(X, Y)
    assert_certified(model, X, Y, status="max_time")


def test_gamma_zero_is_not_optimal_before_the_fit_stops_moving():
    history = ConvexRegressor(gamma=0).fit(X[:, :1], Y).to_xarray()
    first_stage = int((history.gamma == history.gamma[0]).sum())
    with pytest.warns(ConvergenceWarning, match="short of gamma=0"):
        report = ConvexRegressor(gamma=0, max_iter=first_stage).fit(X[:, :1], Y).report_
    assert report.status == "max_iter"
    assert report.gap < 1e-4


def test_a_fit_that_stops_among_the_unsolved_gammas_is_feasible_and_bounded():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = ConvexRegressor(gamma=0, max_iter=5).fit(X, Y)
    solved = ConvexRegressor(gamma=model.report_.gamma).fit(X, Y).report_
    np.testing.assert_allclose(model.predict(X), model.fitted_, atol=1e-9)
    assert 0 < model.report_.lower_bound <= solved.objective
    assert solved.lower_bound <= model.report_.objective


def test_a_method_that_makes_no_progress_stalls(monkeypatch):
    step, iterates = AlccNewton.step, []

    def stuck(*given):
        iterates.append(iterates[-1] if len(iterates) > 3 else step(*given))
        return iterates[-1]

    monkeypatch.setattr(AlccNewton, "step", stuck)
    with pytest.warns(ConvergenceWarning, match="stalled"):
        model = ConvexRegressor().fit(X, Y)
    assert_certified(model, X, Y, status="stalled")


def test_papg_reaches_its_certificate_by_its_own_iterations(monkeypatch):
    step, steps = Papg.step, []
    monkeypatch.delattr(AlccNewton, "step")
    monkeypatch.setattr(Papg, "step", lambda *given: steps.append(step(*given)) or steps[-1])
    model = ConvexRegressor(gamma=0.02, method="papg", block_size=12).fit(X, Y)
    assert_certified(model, X, Y)
    assert len(steps) == model.report_.n_iter > 10


def test_the_history_and_the_callback_show_the_gap_closing(method):
    events = []
    model = ConvexRegressor(gamma=0.02, method=method, block_size=12, callback=events.append).fit(X, Y)
    history = model.to_xarray()
    assert [event.iteration for event in events] == list(history.iteration) == list(range(1, model.n_iter_ + 1))
    assert [event.gap for event in events] == list(history.gap)
    assert (np.diff(history.objective) <= 0).all()
    assert (np.diff(history.lower_bound) >= 0).all()
    assert (history.objective[-1], history.gap[-1]) == (model.report_.objective, model.report_.gap)
