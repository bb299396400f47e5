import re

import pytest
from sklearn.exceptions import ConvergenceWarning

from dcvx import ConvexRegressor
from dcvx._dataflow import resources
from dcvx._dataflow.resources import Resources
from dcvx._fitting import fit
from dcvx._fitting.method_choice import Choice, chosen_method
from dcvx._problem.options import Columns
from dcvx._store.root import Replaceable
from tests.reference import assert_certified, bowl

LAPTOP = Resources(is_remote=False, workers=1, threads=4, hosts=1, worker=float("inf"))
X, Y = bowl(24, 4)


def cluster(workers, threads, gigabytes):
    return Resources(is_remote=True, workers=workers, threads=threads, hosts=workers, worker=gigabytes * 1e9)


@pytest.mark.parametrize(
    ("points", "n", "place", "given", "method", "reason"),
    [
        (2000, 4, LAPTOP, {}, "alcc-newton", r"on 4 core\(s\), alcc-newton is projected to take [\d.]+ s and papg"),
        (100_000, 4, LAPTOP, {}, "alcc-newton", "projected"),
        (2000, 4, cluster(32, 32, 100), {}, "alcc-newton", "projected"),
        (1600, 80, LAPTOP, {}, "alcc-newton", "projected"),
        (1_000_000, 10, cluster(32, 32, 100), {}, "papg", "on 1024 core"),
        (1_000_000, 10, cluster(4, 32, 100), {}, "alcc-newton", "on 128 core"),
        (200_000, 10, cluster(2, 1, 100), {}, "alcc-newton", "on 2 core"),
        (20_000, 80, LAPTOP._replace(threads=64), {}, "papg", "on 64 core"),
        (20_000, 80, LAPTOP._replace(threads=64), {"loss": "expectile", "tau": 0.8}, "papg", "projected"),
        (1_000_000, 10, cluster(32, 32, 100), {"loss": "quantile"}, "alcc-newton", "cannot fit this loss"),
        (1_000_000, 1, cluster(32, 32, 100), {}, "alcc-newton", "one feature"),
        (500_000, 4, cluster(16, 1, 0.4), {}, "papg", "outgrows a worker"),
        (500_000, 4, cluster(2, 1, 0.05), {}, "papg", "outgrows a worker"),
        (500_000, 4, cluster(2, 1, 0.02), {}, "alcc-newton", "papg would not fit"),
    ],
)
def test_the_choice_and_its_reason(points, n, place, given, method, reason, monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda _: 64e9)
    choice = chosen_method(points, n, ConvexRegressor(**given)._options(Columns(n, None)), place)
    assert choice.method == method
    assert re.search(reason, choice.reason)


@pytest.mark.usefixtures("one_thread")
@pytest.mark.parametrize(("first", "later"), [("papg", "alcc-newton"), ("alcc-newton", "papg")])
def test_a_store_resumes_with_the_method_that_it_was_begun_with(first, later, tmp_path, monkeypatch):
    model, events = ConvexRegressor(gamma=0.1, block_size=12, tol=1e-3, store=tmp_path, max_iter=1), []
    monkeypatch.setattr(fit, "chosen_method", lambda *_: Choice(first, "of one cluster"))
    with pytest.warns(ConvergenceWarning):
        model.fit(X, Y)
    monkeypatch.setattr(fit, "chosen_method", lambda *_: Choice(later, "of another"))
    assert_certified(model.set_params(max_iter=None, callback=events.append).fit(X, Y), X, Y)
    assert (model.report_.method, events[0].iteration) == (first, 2)


@pytest.mark.usefixtures("one_thread")
def test_a_fit_that_replaces_another_does_not_take_over_its_method(tmp_path):
    ConvexRegressor(gamma=0.1, tol=1e-3, method="papg", store=tmp_path).fit(X, Y)
    model = ConvexRegressor(gamma=0.1, loss="quantile", store=Replaceable(tmp_path)).fit(X, Y)
    assert (model.report_.method, model.report_.status) == ("alcc-newton", "optimal")


@pytest.mark.parametrize("is_terminal", ["0", "1"])
def test_a_verbose_user_is_told_the_choice(is_terminal, capsys, monkeypatch):
    for name, value in {"TTY_COMPATIBLE": is_terminal, "TERM": "xterm", "COLUMNS": "80"}.items():
        monkeypatch.setenv(name, value)
    ConvexRegressor(verbose=True).fit(X, Y)
    said = capsys.readouterr().err
    assert ("\x1b" in said) == (is_terminal == "1")
    assert re.search(r"choosing: alcc-newton, since .* projected to take .* and papg [\d.]+ s\n", said)
