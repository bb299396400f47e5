"""Pickles of every release keep loading, and new ones name nothing private."""

import copy
import io
import pickle
import subprocess
import sys

import fsspec
import numpy as np
import pytest

import dcvx
from tests.reference import ROOT
from tests.released import cases
from tests.released.fixtures import PICKLED_STORES, assert_answers

IN_MEMORY = [*cases.FITS, "compressed", "smoothed", "by-point"]
STORED = ["stored-sparse", "stored-dense", "stored-shards"]
OTHERS = ["unfitted", "report", "progress", "error"]


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("dcvx.")
        assert module != "dcvx" or name in dcvx.__all__
        return super().find_class(module, name)


def through_a_new_pickle(value):
    return PublicOnly(io.BytesIO(pickle.dumps(value))).load()


def unpickled(written, name):
    return pickle.loads((written / "pickles" / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", IN_MEMORY)
def test_a_pickle_gives_the_answers_that_it_gave(written, answers, name):
    model = unpickled(written, name)
    assert_answers(model, answers["pickles"][name])
    assert_answers(through_a_new_pickle(model), answers["pickles"][name])


@pytest.mark.parametrize("name", STORED)
def test_a_pickle_needs_its_store_for_the_multipliers_alone(written, answers, name):
    model, files, body = unpickled(written, name), fsspec.filesystem("memory"), name.removeprefix("stored-")
    again = through_a_new_pickle(model)
    np.testing.assert_allclose(again.predict(cases.NEW_X), answers["pickles"][name]["predict"])
    with pytest.raises(dcvx.StoreError, match="Cannot read theta"):
        _ = again.multipliers_
    files.put(str(written / "pickles" / body), f"{PICKLED_STORES}/{body}", recursive=True)
    assert_answers(again, answers["pickles"][name])
    model.save(f"{PICKLED_STORES}/copy")
    files.rm(f"{PICKLED_STORES}/{body}", recursive=True)
    saved = dcvx.load(f"{PICKLED_STORES}/copy").multipliers_
    files.rm(PICKLED_STORES, recursive=True)
    np.testing.assert_allclose(saved.toarray(), answers["pickles"][name]["multipliers_"])


def test_the_other_public_objects_load(written, answers):
    unfitted, report, progress, error = (through_a_new_pickle(unpickled(written, name)) for name in OTHERS)
    assert unfitted.get_params() == dcvx.ConvexRegressor(shape="concave").get_params()
    assert (type(report), report.objective) == (dcvx.Report, answers["pickles"]["plain"]["report objective"])
    assert (type(progress), progress.iteration) == (dcvx.Progress, 1)
    assert (type(error), str(error)) == (dcvx.StoreError, "It is damaged.")


@pytest.mark.parametrize("name", ["frontier", "value-limits", "ensemble", "max-affine"])
def test_a_pickle_of_a_later_kind_gives_its_answers(written_later, answers, name):
    assert_answers(through_a_new_pickle(unpickled(written_later, name)), answers["pickles"][name])


@pytest.mark.parametrize(("name", "kind"), [("cluster-error", dcvx.ClusterError), ("warning", dcvx.FitWarning)])
def test_the_later_errors_and_warnings_load(written_later, name, kind):
    assert type(through_a_new_pickle(unpickled(written_later, name))) is kind


def test_a_pickle_that_lacks_a_later_parameter_gets_its_default():
    model = dcvx.ConvexRegressor()
    del model.tau
    assert through_a_new_pickle(model).tau == 0.5


def test_a_newer_pickle_is_refused(written):
    state = unpickled(written, "plain").__getstate__()
    state["dcvx model"]["format_version"] += 1
    with pytest.raises(dcvx.StoreError, match="Upgrade dcvx"):
        dcvx.ConvexRegressor().__setstate__(state)


def test_lazy_results_survive_a_copy_and_do_not_stop_a_pickle():
    model = cases.by_point()
    assert not isinstance(model.fitted_, np.ndarray)
    for other in (copy.copy(model), copy.deepcopy(model)):
        np.testing.assert_array_equal(other.fitted_, model.fitted_)
    np.testing.assert_allclose(through_a_new_pickle(model).predict(cases.X), model.fitted_, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), [("by-point", "ConvexRegressor"), ("report", "Report")])
def test_a_pickle_loads_in_a_process_that_has_not_imported_dcvx(written, name, kind):
    code = "import pickle, sys; print(type(pickle.load(open(sys.argv[1], 'rb'))).__name__)"
    words = [sys.executable, "-c", code, written / "pickles" / f"{name}.pickle"]
    assert subprocess.run(words, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout.strip() == kind
