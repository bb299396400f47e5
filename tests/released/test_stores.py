"""Stores of every format keep opening, are known for the same fit, and resume."""

import json
import shutil

import pytest

import dcvx
from dcvx._store.root import Root
from dcvx._store.schema import FORMAT_VERSION
from dcvx._store.store import Store
from tests.released import cases
from tests.released.fixtures import assert_answers


@pytest.mark.parametrize("name", [*cases.FITS, "saved", "compressed", "smoothed", "by-point", "shards"])
def test_a_store_gives_the_answers_that_it_gave_and_is_not_changed(written, answers, contents, name):
    before = contents(written / "stores" / name)
    assert_answers(dcvx.load(written / "stores" / name), answers["stores"][name])
    assert contents(written / "stores" / name) == before


def test_every_other_store_gives_its_answers_too(written, answers):
    for name in answers["stores"].keys() - cases.FITS.keys():
        assert_answers(dcvx.load(written / "stores" / name), answers["stores"][name])


@pytest.mark.parametrize("name", cases.FITS)
def test_the_same_fit_knows_its_store(written, answers, tmp_path, name):
    model = cases.fit(name, store=shutil.copytree(written / "stores" / name, tmp_path / name))
    assert model.report_.status == "optimal"
    assert model.to_xarray().seconds[0] == answers["stores"][name]["xarray seconds"][0]


@pytest.mark.usefixtures("one_thread")
@pytest.mark.parametrize("name", cases.STOPPED)
def test_a_stopped_fit_resumes(written, tmp_path, name):
    store, events = shutil.copytree(written / "stopped" / name, tmp_path / name), []
    with pytest.raises(dcvx.StoreError, match="has not finished"):
        dcvx.load(store)
    is_slow = cases.STOPPED[name].get("method") in ("papg", "alcc", "dual-ascent", "subgradient")
    model = cases.estimator(cases.STOPPED[name], store=store, callback=events.append, max_iter=3 if is_slow else None)
    with cases.ignoring_warnings():
        model.fit(*cases.data_of_stopped(name))
    assert json.loads((store / "zarr.json").read_text())["attributes"]["format_version"] == FORMAT_VERSION
    assert [event.iteration for event in events] == list(range(2, model.n_iter_ + 1))
    fresh = cases.estimator(cases.STOPPED[name], method="auto").fit(*cases.data_of_stopped(name)).report_
    if is_slow or fresh.gamma == model.report_.gamma:  # the bounds of two fits to one problem overlap
        assert model.report_.lower_bound <= fresh.objective * (1 + 1e-12)
        assert fresh.lower_bound <= model.report_.objective * (1 + 1e-12)
    if not is_slow:
        assert model.report_.status == "optimal"
        assert model.report_.objective == pytest.approx(fresh.objective, rel=2 * model.tol)


@pytest.mark.usefixtures("one_thread")
@pytest.mark.parametrize("name", cases.STOPPED_LATER)
def test_a_fit_that_was_stopped_later_resumes_to_the_optimum(written_later, tmp_path, name):
    store, events = shutil.copytree(written_later / "stopped-later" / name, tmp_path / name), []
    options = cases.STOPPED_LATER[name]
    with cases.ignoring_warnings():
        report = cases.estimator(options, store=store, callback=events.append).fit(cases.X, cases.Y).report_
        fresh = cases.estimator(options, method="auto", block_solver="alcc-newton").fit(cases.X, cases.Y).report_
    assert (events[0].iteration, report.status) == (4, "optimal")
    assert report.objective == pytest.approx(fresh.objective, rel=2 * options["tol"])


def test_a_routed_fit_resumes_in_its_chunks(written, answers, tmp_path):
    if "routed" not in answers["stores"]:
        pytest.skip("Formats 1 and 2 have no routed fits.")
    store, events = shutil.copytree(written / "stopped-later" / "routed", tmp_path / "routed"), []
    assert Store(Root.find(store)).is_routed
    report = cases.routed(store, callback=events.append).report_
    assert (events[0].iteration, report.status) == (4, "optimal")
    assert report.objective == pytest.approx(answers["stores"]["papg"]["report objective"], rel=2e-3)


def test_an_ensemble_that_ran_out_of_time_is_completed(written_later, tmp_path):
    store = shutil.copytree(written_later / "stopped-later" / "ensemble", tmp_path / "ensemble")
    assert list(dcvx.load(store).weights_.index) == ["line"]
    with cases.ignoring_warnings():
        dcvx.ConvexEnsemble(cv=2, store=store).fit(cases.X, cases.Y)
    assert len(dcvx.load(store).weights_) > 1
