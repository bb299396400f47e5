"""The plain form of a model, and a kind that is not a certified fit."""

import dataclasses
import json
import uuid

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

import dcvx
from dcvx import ConvexRegressor, StoreError
from dcvx._store.files import current_files
from dcvx._store.models import PackedStore, load_model, save_model
from dcvx._store.root import Root
from dcvx._store.schema import Contents, Fields, certified, kinds
from dcvx._store.schema.certified import REPORT
from dcvx._store.schema.identity import GAMMA_CHOICE, NOTES, OPTIONS, differences, encode_identity
from dcvx._store.schema.parts import LISTS
from tests.problems import ANY_FIT
from tests.reference import bowl

X, Y = bowl(12, 2)
IDENTITY = dataclasses.replace(ANY_FIT, kind="shifted")
AWKWARD = {
    "gaps": np.array([np.nan, np.inf]),
    "flags": np.array([[True], [False]]),
    "text": np.array(["", "ç"]),
    "nothing": np.zeros((0, 3), np.float32),
    "scalar": np.array(7, np.int8),
}


@dataclasses.dataclass
class Shifted:
    inner: object
    shift: float
    arrays: dict


@pytest.fixture(scope="module")
def model():
    return ConvexRegressor(gamma=0.5, tol=1e-2).fit(X, Y)._model


@pytest.fixture
def shifted(model, monkeypatch):
    def encode(model):
        contents = Contents({"identity": encode_identity(IDENTITY), "shift": model.shift}, model.arrays)
        return contents.including("inner", certified.encode(model.inner))

    def decode(contents):
        arrays = {name: contents.arrays[name] for name in AWKWARD}
        return Shifted(certified.decode(contents.included("inner")), contents.attributes["shift"], arrays)

    monkeypatch.setitem(kinds.KINDS, "shifted", kinds.Kind(Shifted, encode, decode))
    return Shifted(model, 2.5, AWKWARD)


@pytest.fixture
def url():
    return f"memory://{uuid.uuid4().hex}"


@pytest.mark.parametrize("schema", [OPTIONS, REPORT, LISTS, NOTES, GAMMA_CHOICE], ids=lambda one: one.make.__name__)
def test_no_field_is_left_out_of_the_schema(schema):
    assert set(schema.attributes.values()) == {field.name for field in dataclasses.fields(schema.make)}


def test_the_plain_form_is_json_and_arrays_and_has_the_whole_history(model):
    attributes, arrays = kinds.encode(model)
    assert json.loads(json.dumps(attributes, allow_nan=False)) == attributes
    assert all(type(array) is np.ndarray and array.dtype != object for array in arrays.values())
    assert set(model.history) <= set(arrays)


def test_a_field_can_be_renamed_and_added():
    pair = dataclasses.make_dataclass("Pair", ["renamed", "later"])
    schema = Fields(pair, "first later", renamed={"first": "renamed"}, defaults={"later": None})
    assert schema.decode({"first": 1}) == pair(1, None)
    assert schema.encode(pair(1, 2)) == {"first": 1, "later": 2}


def test_an_option_that_an_old_store_lacks_matches_its_default_alone():
    assert differences({}, {"through": None}) == differences({"through": [1]}, {"through": (1,)}) == []
    assert differences({}, {"delta": 2}) == ["delta is 1.0 there and 2 here"]
    assert differences({"delta": 2, "n_rows": 1}, {"n_rows": 1}) == ["delta is 2 there and 1.0 here"]


def test_the_name_of_the_target_is_no_part_of_the_identity(tmp_path):
    with pytest.warns(ConvergenceWarning):
        ConvexRegressor(store=tmp_path, max_iter=1).fit(X, pd.Series(Y, name="cost"))
    events = []
    ConvexRegressor(store=tmp_path, callback=events.append).fit(X, pd.Series(Y, name="price"))
    assert (events[0].iteration, load_model(tmp_path).columns.target) == (2, "price")


def test_another_kind_is_saved_exactly_with_a_certified_fit_inside(shifted, url):
    save_model(dataclasses.replace(shifted, shift=0.0), url)
    save_model(shifted, url)
    loaded = load_model(url)
    assert loaded.shift == 2.5
    for name, array in AWKWARD.items():
        np.testing.assert_array_equal(loaded.arrays[name], array, strict=True)
    np.testing.assert_array_equal(loaded.inner.surface.values(2 * X), shifted.inner.surface.values(2 * X))
    np.testing.assert_array_equal(loaded.inner.multipliers().toarray(), shifted.inner.multipliers().toarray())


def test_kinds_are_not_mixed_up(shifted, url):
    save_model(shifted, url)
    with pytest.raises(StoreError, match="kind of model is 'shifted' there and 'certified' here"):
        save_model(shifted.inner, url)
    with pytest.raises(StoreError, match="no multipliers"):
        dcvx.read_multipliers(url, 0, 0)
    del kinds.KINDS["shifted"]
    with pytest.raises(StoreError, match="Upgrade dcvx"):
        load_model(url)


def test_parts_are_there_to_resume_from_until_the_result_is(shifted, url):
    with Root.claim(url, IDENTITY) as root:
        for name, fold in (("first", 0), ("second", 1), ("first", 2)):
            PackedStore(root).commit_part(name, Contents({"fold": fold}, {"errors": np.ones(fold)} if fold else {}))
    with pytest.raises(StoreError, match="has not finished"):
        load_model(url)
    with Root.claim(url, IDENTITY) as root:
        store = PackedStore(root)
        found = {name: (part.attributes["fold"], len(part.arrays["errors"])) for name, part in store.parts().items()}
        assert found == {"first": (2, 2), "second": (1, 1)}
        store.commit_result(kinds.encode(shifted))
        assert store.parts() == {}
    files, path = current_files(url)
    assert len(files.ls(f"{path}/packed")) == 2  # its metadata and the result
