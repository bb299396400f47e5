"""Whatever an earlier release offered works on. Additions are free."""

import json
from pathlib import Path

import pytest

import dcvx
from dcvx._cli import main
from tests.released import cases
from tests.released.surface import REQUIRED, breaks, interface

RELEASES = sorted(Path(__file__).parent.glob("interface-*.json"))
JSON_FIELDS = {
    **dict.fromkeys(["status", "method"], str),
    **dict.fromkeys(["objective", "lower_bound", "gap", "gamma", "seconds"], float),
    **dict.fromkeys(["n_iter", "n_rows", "n_points", "block_size"], int),
    "reduced": bool,
}


@pytest.mark.parametrize("release", RELEASES, ids=lambda file: file.stem)
def test_names_arguments_defaults_and_flags_are_kept(release):
    assert list(breaks(json.loads(release.read_text()), interface())) == []
    assert issubclass(dcvx.StoreError, ValueError)


@pytest.mark.parametrize(
    ("current", "count"),
    [
        ({"f": {"a": [0, "None"], "b": [None, "1"], "new": [None, "0"]}, "g": {}}, 0),
        ({}, 1),
        ({"f": {"a": [0, REQUIRED]}}, 1),
        ({"f": {"a": [0, REQUIRED], "b": [None, "2"]}}, 1),
        ({"f": {"a": [1, REQUIRED], "b": [None, "1"]}}, 1),
        ({"f": {"a": [0, REQUIRED], "b": [None, "1"], "new": [None, REQUIRED]}}, 1),
    ],
    ids=["additions", "name", "argument", "default", "place", "new and required"],
)
def test_only_additions_pass(current, count):
    assert len(list(breaks({"f": {"a": [0, REQUIRED], "b": [None, "1"]}}, current))) == count


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cases.TABLE[["a", "b"]].assign(y=cases.Y).to_csv("rows.csv", index=False)
    return ["fit", "rows.csv", "--target", "y", "--quiet"]


def test_the_json_fields_and_csv_headers_are_kept(table, capsys):
    for words in ([*table, "--out", "fit.zarr"], ["info", "fit.zarr"]):
        assert main([*words, "--json"]) == 0
        printed = json.loads(capsys.readouterr().out)
        assert {name: type(printed.get(name)) for name in JSON_FIELDS} == JSON_FIELDS
    for words, header in (
        (["predict", "fit.zarr", "rows.csv"], "prediction"),
        (["compress", "fit.zarr", "--max-error", "1"], "intercept,slope_a,slope_b"),
    ):
        assert main(words) == 0
        assert capsys.readouterr().out.splitlines()[0] == header


@pytest.mark.parametrize(
    ("more", "status"), [([], 0), (["--max-iter", "1"], 3), (["--weight", "absent"], 2), (["--out", "rows.csv"], 2)]
)
def test_the_exit_statuses_are_kept(table, more, status):
    assert main([*table, *more]) == status


@pytest.mark.parametrize(("error", "status"), [(OSError("No space left"), 1), (KeyboardInterrupt(), 130)])
def test_the_exit_statuses_of_a_failure_and_of_ctrl_c_are_kept(table, monkeypatch, error, status):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("dcvx._solvers.loop.Loop.run", fail)
    assert main(table) == status


def test_wrong_usage_exits_with_2():
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "--no-such-flag"])
