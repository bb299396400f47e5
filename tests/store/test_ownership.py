import errno
import json
import os
import socket
import time
import uuid

import fsspec
import psutil
import pytest
from zarr.storage import LocalStore

import dcvx
from dcvx import ConvexRegressor, StoreError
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
