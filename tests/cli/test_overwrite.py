import json

import numpy as np
import pandas as pd
import pytest
import zarr

import dcvx
from dcvx._files import delimited
from dcvx._store.models import replaceable
from dcvx._store.root import Root
from dcvx._store.schema.identity import differences
from dcvx._store.store import Store
from tests.reference import FIRMS

FIT = ["fit", FIRMS, "--target=Energy", "--features=OPEX", "--shape=concave", "--overwrite", "--out"]


@pytest.fixture
def store(tmp_path):
    """With every part that a fit can have."""
    X = pd.DataFrame({"a": np.arange(12.0) % 5, "z": np.arange(12) % 2})
    model = dcvx.ConvexRegressorCV(gammas=[0.1, 0.01], cv=2, linear_features=["z"], store=tmp_path / "fit")
    return model.fit(X, X.a**2 + np.arange(12) % 3).store


def test_another_fit_is_replaced_whole_but_the_users_files_stay(run, store, tmp_path):
    assert "--overwrite replaces it" in run(*FIT[:-2], "--out", store)[2]
    (store / "notes.txt").write_text("mine")
    assert run(*FIT, store)[0] == run(*FIT, tmp_path / "fresh")[0] == 0
    assert {path.name for path in store.iterdir()} == {"notes.txt", *(p.name for p in (tmp_path / "fresh").iterdir())}
    np.testing.assert_array_equal(dcvx.load(store).fitted_, dcvx.load(tmp_path / "fresh").fitted_)
    assert Root.open(store).attributes["identity"] == Root.open(tmp_path / "fresh").attributes["identity"]
    assert "iteration" not in run(*FIT, store)[2]  # the same fit is not done again


def test_bad_input_or_another_writer_leaves_the_store(run, store, tmp_path, contents):
    before = contents(store)
    for at in range(6):  # so many files are read lazily, and the bad cell is found within the fit
        (tmp_path / f"{at}.csv").write_text(f"x,y\n1,2\n2,3\n3,{'oops' if at == 5 else 7}\n")
    status, _, err = run("fit", tmp_path / "*.csv", "--target=y", "--overwrite", "--out", store)
    assert (status, "oops" in err) == (2, True)
    with Root.claim(store, Store(Root.open(store)).identity):
        status, _, err = run(*FIT, store)
    assert (status, "in use" in err) == (2, True)
    assert contents(store) == before


@pytest.mark.parametrize(("file", "out"), [("data", "data"), ("data/fitted", "data"), ("data/zarr.json", "data")])
def test_nothing_but_a_store_is_replaced(run, tmp_path, contents, file, out):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text(json.dumps({"zarr_format": 3, "node_type": "group"}))
    before = contents(tmp_path)
    status, _, err = run(*FIT, tmp_path / out)
    assert (status, "is not a dcvx store" in err, contents(tmp_path)) == (2, True, before)


def test_a_replacement_that_fails_halfway_is_no_model_and_can_be_finished(run, store, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("dcvx._store.root.remove", lambda *_: None)
        assert "could not be removed" in run(*FIT, store)[2]
    with pytest.raises(dcvx.StoreError, match="has not finished"):
        dcvx.load(store)
    assert run(*FIT, store)[0] == 0


@pytest.mark.parametrize(
    ("more", "part", "left"),
    [
        ([], "observations/x/c/0/0", None),
        ([], "theta/*/value/c/0", b"?"),
        ([], "zarr.json", b'{"attri'),
        (["--method=papg", "--tol=0.1", "--block-size=45"], "theta/*/[0-9]*/c/0", None),
        (["--planes=2"], "zarr.json", None),
        (["--planes=2"], "packed/*/c/0", None),
    ],
)
def test_a_damaged_store_is_replaced_even_by_the_same_fit(run, tmp_path, more, part, left):
    assert run(*FIT, tmp_path, *more)[0] == 0
    expected = dcvx.load(tmp_path).planes()[0]
    for file in list(tmp_path.glob(part)):
        file.unlink() if left is None else file.write_bytes(left)
    assert replaceable(str(tmp_path)).is_damaged
    if not part.startswith("theta"):  # A finished fit answers without its multipliers.
        assert "--overwrite replaces it" in run(*FIT[:-2], "--out", tmp_path, *more)[2]
    assert run(*FIT, tmp_path, *more)[0] == 0
    assert not replaceable(str(tmp_path)).is_damaged
    np.testing.assert_array_equal(dcvx.load(tmp_path).planes()[0], expected)


def test_one_kind_of_model_replaces_another(run, store):
    for words, kind in ((["--planes=2"], dcvx.MaxAffineRegressor), ([], dcvx.ConvexRegressor)):
        assert (run(*FIT, store, *words)[0], type(dcvx.load(store))) == (0, kind)
    assert not (store / "packed").exists()


def test_of_long_lists_only_the_first_difference_is_told():
    names = [f"c{at}" for at in range(300)]
    assert differences({"feature_names": names}, {"feature_names": [*names[:200], "z"]}) == [
        "feature_names[200] is 'c200' there and 'z' here"
    ]
    assert len(differences({"feature_names": None}, {"feature_names": names})[0]) < 150


def test_a_fit_that_an_earlier_release_read_otherwise_resumes_unless_the_file_has_changed(run, tmp_path, monkeypatch):
    table = pd.read_csv(FIRMS)[["OPEX", "CAPEX", "Energy"]][:20]
    table.loc[20] = table.sum()
    monkeypatch.setattr(delimited, "_HEAD_BYTES", 200)
    table.assign(machines=range(1, 22), late=[None] * 18 + [3, 1, 4]).to_csv(file := tmp_path / "t.csv", index=False)
    fit = ["fit", file, "--target=Energy", "--shape=concave", "--json", "--out", store := tmp_path / "fit"]
    assert run(*fit, "--features=OPEX,CAPEX", "--drop-rows-at=last", "--max-iter=1")[0] == 3
    assert run(*fit)[0] == 2

    group = zarr.open_group(store)  # Format 2 has its notes inside the identity.
    attributes = group.attrs.asdict()
    attributes["identity"]["n_dropped"] = attributes.pop("notes")["n_dropped"]
    group.attrs.put(attributes)
    original = file.read_text()
    file.write_text(original + "900,700,80,22,1\n")
    assert run(*fit)[0] == 2
    file.write_text(original)
    assert run(*fit, "--max-iter=2")[0] == 3
    status, out, err = run(*fit)
    assert (status, json.loads(out)["n_rows"], json.loads(out)["features"]) == (0, 20, ["OPEX", "CAPEX"])
    assert "left out the counting column(s) machines and the partly empty column(s) late and 1 row(s)" in err
    assert "iteration 1 " not in err
