import tarfile

import pytest

from tests.released import cases
from tests.released.fixtures import archive_of


@pytest.mark.usefixtures("one_thread")
@pytest.mark.parametrize("method", ["papg", "auto"])
def test_a_store_begun_with_the_papers_split_goes_on_with_it(tmp_path, method):
    with tarfile.open(archive_of(1)) as archive:
        archive.extractall(tmp_path, [one for one in archive if "stopped/papg" in one.name], filter="data")
    store, events = tmp_path / "stopped" / "papg", []
    model = cases.estimator(cases.STOPPED["papg"], method=method, store=store, callback=events.append, max_iter=2)
    with cases.ignoring_warnings():
        model.fit(*cases.data_of_stopped("papg"))
    assert ([event.iteration for event in events], model.report_.method) == ([2], "papg")
    assert any(store.glob("theta/*/dense"))
    assert not any(store.glob("theta/*/columns"))
