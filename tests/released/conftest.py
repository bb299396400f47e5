import json
import tarfile

import pytest

from dcvx._store.schema import FORMAT_VERSION
from tests.released.fixtures import LAST_RELEASED_FORMAT, archive_of

RELEASED = range(1, LAST_RELEASED_FORMAT + 1)
# The other tests cover a format that is not released yet.
UNRELEASED = [pytest.param(FORMAT_VERSION, marks=pytest.mark.slow)] if FORMAT_VERSION not in RELEASED else []


@pytest.fixture(scope="package", params=[*RELEASED, *UNRELEASED], ids="format-{}".format)
def written(request, tmp_path_factory):
    """A folder with what the release of one format wrote. Tests that write to a store copy it first."""
    folder = tmp_path_factory.mktemp("written")
    with tarfile.open(archive_of(request.param)) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="package")
def answers(written):
    return json.loads((written / "answers.json").read_text())


@pytest.fixture
def written_later(written):
    """The same, for the cases that format 1 could not hold."""
    if not (written / "stopped-later").exists():
        pytest.skip("Format 1 has no such case.")
    return written
