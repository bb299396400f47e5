import errno
import json
import os
import socket
import threading
import time
import uuid

import fsspec
import psutil
import pytest
from zarr.storage import LocalStore

import dcvx
from dcvx import ConvexRegressor, StoreError
from dcvx._store import ownership
from dcvx._store.root import Root
from tests.problems import ANY_FIT
from tests.reference import assert_certified, bowl

X, Y = bowl(22, 5)
OPTIONS = {"gamma": 0.1, "block_size": 8, "tol": 1e-2}


@pytest.fixture
def url():
    return f"memory://{uuid.uuid4().hex}"


def write_lease(url, **changes):
    note = {"token": "theirs", "host": "elsewhere", "pid": os.getpid(), "started": 0, "renewed": time.time()}
    with fsspec.open(f"{url}/owner/lock", "w") as file:
        json.dump(note | changes, file)


@pytest.mark.parametrize("remote", [False, True])
def test_a_second_writer_is_refused_and_the_first_goes_on(tmp_path, url, remote):
    store, other, refusals = url if remote else tmp_path, ConvexRegressor(**OPTIONS).fit(X, Y), []

    def intrude(_):
        for write in (lambda: ConvexRegressor(**OPTIONS, store=store).fit(X, Y), lambda: other.save(store)):
            with pytest.raises(StoreError, match="in use by another fit") as refusal:
                write()
            refusals.append(refusal)

    assert_certified(ConvexRegressor(**OPTIONS, store=store, callback=intrude).fit(X, Y), X, Y)
    assert refusals
    other.save(store)


def test_a_live_lease_blocks(url):
    for owner in ({}, {"host": socket.gethostname(), "started": psutil.Process().create_time()}):
        write_lease(url, **owner)
        with pytest.raises(StoreError, match=f"process {os.getpid()} on"):
            ConvexRegressor(**OPTIONS, store=url).fit(X, Y)


@pytest.mark.parametrize("owner", [{"renewed": 0}, {"host": socket.gethostname()}], ids=["lapsed", "id used again"])
def test_the_lease_of_a_dead_owner_does_not(url, owner):
    write_lease(url, **owner)
    assert_certified(ConvexRegressor(**OPTIONS, store=url).fit(X, Y), X, Y)


def test_a_fit_that_has_lost_its_lease_stops(url):
    with pytest.raises(StoreError, match="taken over"):
        ConvexRegressor(**OPTIONS, store=url, callback=lambda _: write_lease(url)).fit(X, Y)


@pytest.mark.parametrize("part", ["observations", "theta", "checkpoints", "fitted"])
def test_a_full_disk_is_named_and_the_fit_resumes(method, tmp_path, monkeypatch, part):
    write = LocalStore.set

    async def full(store, key, value):
        if key.startswith(part) and "/c/" in key:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        await write(store, key, value)

    model = ConvexRegressor(**OPTIONS, method=method, store=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(LocalStore, "set", full)
        with pytest.raises(OSError, match=f"Cannot write .*{part}.* No space left"):
            model.fit(X, Y)
    model.fit(X, Y)
    assert_certified(dcvx.load(tmp_path), X, Y)


@pytest.mark.parametrize("note", [b"", b'{"token": "3f', b"\xff\xfe\xfd", b"[]", b'{"token": "3f", "renewed": "now"}'])
def test_a_damaged_lease_blocks_nobody_and_stops_nobody(url, note):
    def damage():
        fsspec.filesystem("memory").pipe_file(f"{url}/owner/lock", note)

    damage()
    with Root.claim(url, ANY_FIT) as root:
        damage()
        root.commit(run="mark")
    assert Root.open(url).attributes["run"] == "mark"


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], ids=errno.errorcode.get)
def no_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)


@pytest.mark.usefixtures("no_flock")
def test_without_flock_a_live_owner_blocks_and_a_dead_one_does_not(tmp_path):
    with Root.claim(tmp_path, ANY_FIT):
        note = json.loads((tmp_path / "owner" / "lease").read_text())
        with pytest.raises(StoreError, match="in use by another fit"), Root.claim(tmp_path, ANY_FIT):
            pass
    (tmp_path / "owner" / "lock").write_text("what filelock leaves when its owner is killed")
    (tmp_path / "owner" / "lease").write_text(json.dumps(note | {"started": 0}))
    with Root.claim(tmp_path, ANY_FIT) as root:
        root.commit(run="mark")
    assert Root.open(tmp_path).attributes["run"] == "mark"


@pytest.mark.parametrize("library", ["builtins", "botocore.exceptions"])
def test_a_failed_renewal_is_followed_by_the_next(url, monkeypatch, library):
    error = OSError if library == "builtins" else type("EndpointConnectionError", (Exception,), {"__module__": library})
    monkeypatch.setattr(ownership, "_RENEWAL_SECONDS", 0.001)
    files, failures, renewed = type(fsspec.filesystem("memory")), [error()], threading.Event()
    write = files.pipe_file

    def flaky(*args, **kwargs):
        if threading.current_thread().name == "dcvx-lease":
            if failures:
                raise failures.pop()
            renewed.set()
        write(*args, **kwargs)

    monkeypatch.setattr(files, "pipe_file", flaky)
    with Root.claim(url, ANY_FIT):
        assert renewed.wait(30)
