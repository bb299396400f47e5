"""Where the stores and pickles of each format are, and the comparison with what their own release read from them."""

from pathlib import Path

import numpy as np

from tests.released import cases

LAST_RELEASED_FORMAT = 2
PICKLED_STORES = "memory://dcvx-fixtures"  # a pickle may name its store, so that has the same URL on every machine


def archive_of(version):
    return Path(__file__).parents[1] / "fixtures" / f"format-{version}.tar.xz"


def assert_answers(model, expected):
    found = cases.answers(model)
    assert set(expected) <= set(found)
    for name, value in expected.items():
        if name == "planes":  # Earlier releases gave a plane again for each point that shared it.
            is_same = np.isclose(np.array(found[name])[:, None], value, rtol=1e-9, atol=1e-11).all(axis=2)
            assert is_same.any(axis=0).all()
            assert is_same.any(axis=1).all()
        elif np.asarray(value).dtype.kind == "f":
            np.testing.assert_allclose(found[name], value, rtol=1e-9, atol=1e-11, err_msg=name)
        else:
            assert found[name] == value, name
