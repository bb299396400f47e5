"""Paths are literal, and stores need little of a file system."""

import errno
import os
import threading
import uuid
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import numpy as np
import pytest

import dcvx
from dcvx import ConvexRegressor
from dcvx._files.output import write_table
from tests.reference import assert_certified, bowl

X, Y = bowl(12, 2)
MORE_PATTERNS = [(True, "fit*"), (True, "fit?"), (False, "fit[1]"), (False, "fit1::a")]


@pytest.fixture(scope="module")
def model():
    return ConvexRegressor(gamma=0.5, tol=1e-2).fit(X, Y)


@pytest.mark.parametrize(
    ("remote", "name"), [(True, "fit[1]"), *(pytest.param(*case, marks=pytest.mark.slow) for case in MORE_PATTERNS)]
)
def test_a_path_that_looks_like_a_pattern_spares_its_neighbours(model, tmp_path, remote, name):
    place = f"memory://{uuid.uuid4().hex}" if remote else str(tmp_path)
    files = fsspec.filesystem("memory" if remote else "file")
    model.save(f"{place}/fit1")
    before = {path: files.cat_file(path) for path in files.find(f"{place}/fit1")}
    other = ConvexRegressor(gamma=0.5, tol=1e-2, store=f"{place}/{name}").fit(X, 2 * Y)
    other.save(other.store)
    np.testing.assert_array_equal(dcvx.load(other.store).predict(X), other.predict(X))
    assert {path: files.cat_file(path) for path in files.find(f"{place}/fit1")} == before
    assert len(files.ls(f"{other.store}/checkpoints")) == 2  # its metadata, and the last checkpoint alone


@pytest.mark.parametrize("name", ["a*b", "a[1]", "a::b"])
def test_predictions_go_to_the_very_path(tmp_path, name):
    (tmp_path / name).mkdir()
    write_table([{"prediction": np.ones(1)}], str(tmp_path / name / f"{name}.csv"), [])
    assert [file.read_text() for file in tmp_path.rglob("*") if file.is_file()] == ["prediction\n1.0\n"]


def test_a_store_needs_no_hard_links(method, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    monkeypatch.setattr(os, "link", refuse)
    ConvexRegressor(gamma=0.5, tol=1e-1, block_size=8, method=method, store=tmp_path).fit(X, Y)
    assert_certified(dcvx.load(tmp_path), X, Y)


class FilesOnly(SimpleHTTPRequestHandler):
    """As most web servers do, it does not list folders."""

    def list_directory(self, _):
        self.send_error(404)

    def log_message(self, *_):
        pass


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_model_from_a_web_server_is_saved_with_its_multipliers(method, tmp_path):
    pytest.importorskip("aiohttp")
    fitted = ConvexRegressor(gamma=0.5, tol=1e-1, block_size=8, method=method, store=tmp_path / "fit").fit(X, Y)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(FilesOnly, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            dcvx.load(f"http://127.0.0.1:{server.server_port}/fit").save(tmp_path / "copy")
        finally:
            server.shutdown()
    np.testing.assert_array_equal(dcvx.load(tmp_path / "copy").multipliers_.toarray(), fitted.multipliers_.toarray())
