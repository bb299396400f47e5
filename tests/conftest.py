import hashlib

import pytest


@pytest.fixture(params=["alcc-newton", "papg"])
def method(request):
    return request.param


@pytest.fixture
def contents():
    """Every file under a folder, with a digest."""

    def read(folder):
        return {path: hashlib.sha256(path.read_bytes()).digest() for path in folder.rglob("*") if path.is_file()}

    return read
