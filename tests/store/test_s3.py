"""Against moto's S3 server, on the loopback address."""

import uuid

import fsspec
import pytest

import dcvx
from dcvx import ConvexRegressor, StoreError
from tests.reference import assert_certified, bowl

pytestmark = pytest.mark.slow
X, Y = bowl(12, 2)
OPTIONS = {"gamma": 0.5, "tol": 1e-2}


@pytest.fixture
def server(monkeypatch):
    s3fs, moto = pytest.importorskip("s3fs"), pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    settings = {
        "endpoint_url": "http://{}:{}".format(*server.get_host_and_port()),
        "key": "test",
        "secret": "test",
        "config_kwargs": {"retries": {"total_max_attempts": 1}, "proxies": {}},
    }
    monkeypatch.setitem(fsspec.config.conf, "s3", settings)
    yield server
    server.stop()


@pytest.fixture
def bucket(server):
    name = uuid.uuid4().hex
    fsspec.filesystem("s3").mkdir(name)
    return name


def test_a_folder_marker_is_empty_and_a_pattern_is_literal(bucket):
    files = fsspec.filesystem("s3")
    files.call_s3("put_object", Bucket=bucket, Key="fit[1].zarr/", Body=b"")
    files.pipe_file(f"{bucket}/fit1.zarr/fitted/c/0", b"a neighbour's")
    ConvexRegressor(**OPTIONS, method="papg", store=f"s3://{bucket}/fit[1].zarr").fit(X, Y)
    assert_certified(dcvx.load(f"s3://{bucket}/fit[1].zarr"), X, Y)
    assert files.cat_file(f"{bucket}/fit1.zarr/fitted/c/0") == b"a neighbour's"
    for other in ("fit1.zarr", "fit1.zarr/fitted/c/0"):
        with pytest.raises(StoreError, match="not a dcvx store"):
            ConvexRegressor(**OPTIONS, store=f"s3://{bucket}/{other}").fit(X, Y)


def test_a_lost_connection_is_an_oserror(server, bucket):
    url = f"s3://{bucket}/fit.zarr"
    with pytest.raises(OSError, match=r"Cannot write .* resumes"):
        ConvexRegressor(**OPTIONS, store=url, callback=lambda _: server.stop()).fit(X, Y)
    for use in (lambda: dcvx.load(url), lambda: ConvexRegressor(**OPTIONS, store=url).fit(X, Y)):
        with pytest.raises(OSError, match="Cannot reach"):
            use()
