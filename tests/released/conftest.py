import json
import tarfile

import pytest

from dcvx._store.schema import FORMAT_VERSION
from tests.released.fixtures import archive_of

CURRENT = pytest.param(FORMAT_VERSION, marks=pytest.mark.slow)  # the other tests cover it, until there is a newer one


@pytest.fixture(scope="package", params=[*range(1, FORMAT_VERSION), CURRENT], ids="format-{}".format)
def written(request, tmp_path_factory):
    """A folder with what the release of one format wrote. Tests that write to a store copy it first."""
    folder = tmp_path_factory.mktemp("written")
    with tarfile.open(archive_of(request.param)) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="package")
def answers(written):
    return json.loads((written / "answers.json").read_text())
