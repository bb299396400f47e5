import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from dcvx import ConvexRegressor
from tests.reference import bowl

X, Y = bowl(10, 2)
FRAME = pd.DataFrame(X, columns=["labour", "capital"])


def with_cell(array, where, value):
    changed = np.array(array, dtype=object if isinstance(value, str | None) else float)
    changed[where] = value
    return changed


@pytest.mark.parametrize(
    ("X", "y", "w", "message"),
    [
        (with_cell(X, (3, 1), np.nan), Y, None, r"Column 1 of X has a missing value \(NaN\) in row 3"),
        (with_cell(X, (3, 1), None), Y, None, "Column 1 of X has a missing value"),
        (np.ma.masked_equal(X, X[2, 0]), Y, None, "Column 0 of X has a missing value .* row 2"),
        (FRAME.assign(capital=with_cell(Y, 4, -np.inf)), Y, None, "'capital' of X has an infinite value in row 4"),
        (FRAME.assign(labour=with_cell(Y, 5, "many")), Y, None, "'labour' of X has text .* 'many', in row 5"),
        (FRAME.assign(labour=pd.Timestamp(0)), Y, None, "Dates .* 'labour'"),
        (FRAME.set_axis(["a", "a"], axis=1), Y, None, "more than one column named a"),
        (X + 1j, Y, None, "Complex"),
        (X, with_cell(Y, 7, np.inf), None, "y has an infinite value in row 7"),
        (X, pd.Series(with_cell(Y, 0, np.nan), name="cost"), None, "'cost'.* row 0"),
        (X, Y * 1e200, None, "beyond floating point"),
        (X, Y * 1e-200, None, "beyond floating point"),
        (X, Y[:9], None, "X has 10 rows, but y has 9"),
        (X, X, None, "y must have one number for each row"),
        (X, None, None, "y is None"),
        (X[:0], Y[:0], None, "no rows"),
        (X[:, :0], Y, None, "0 feature"),
        (Y, Y, None, "reshape"),
        ([[1, 2], [3]], [1, 2], None, "unequal lengths"),
        (scipy.sparse.csr_array(X), Y, None, "sparse"),
        (X, Y, np.ones(3), "X has 10 rows, but sample_weight has 3"),
        (X, Y, with_cell(np.ones(10), 2, -1), "row 2 of sample_weight is negative"),
        (X, Y, with_cell(np.ones(10), 2, np.nan), "sample_weight has a missing value"),
        (X, np.c_[Y, Y], None, "Several targets are not offered"),
        (X, Y, np.zeros(10), "All weights .* zero"),
    ],
)
def test_bad_data_are_named_and_nothing_is_written(tmp_path, X, y, w, message):
    with pytest.raises(ValueError, match=message):
        ConvexRegressor(store=tmp_path / "fit.zarr").fit(X, y, w)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": "concav"}, "Unknown shape 'concav'. Did you mean 'concave'"),
        ({"method": "PAPG"}, "Did you mean 'papg'"),
        ({"block_solver": "papg"}, "block_solver='papg' is not offered"),
        ({"shape": None}, "shape=None is not offered. The choices are: convex, concave. One shape .* splines"),
        ({"shape": "quasiconvex"}, "'quasiconvex' is not offered"),
        ({"shape": "log-concave"}, "'log-concave' is not offered"),
        ({"shape": ["convex", "concave"]}, "is not offered.* One shape holds in all features"),
        ({"loss": "absolute"}, 'is not offered.* least absolute error is "quantile"'),
        ({"loss": "quantile", "tau": [0.1, 0.9]}, "several levels need a fit each"),
        ({"monotonic_cst": {"labor": 1}}, "'labor'. Did you mean 'labour'"),
        ({"monotonic_cst": [1]}, "1 entries, but X has 2 features"),
        ({"monotonic_cst": [1, 2]}, "-1, 0 or 1"),
        ({"monotonic_cst": "up"}, "-1, 0 or 1"),
        ({"gamma": -1}, "gamma must be"),
        ({"gamma": np.nan}, "gamma must be"),
        ({"gamma": "small"}, "gamma must be"),
        ({"gamma": 1e308}, "too extreme"),
        ({"tol": 0}, "tol must be"),
        ({"tol": 1}, "tol must be"),
        ({"block_size": 0}, "block_size must be"),
        ({"block_size": 2.5}, "block_size must be"),
        ({"max_iter": -1}, "max_iter must be"),
        ({"max_time": 0}, "max_time must be"),
        ({"standardize": "no"}, "standardize must be"),
        ({"store": 3}, "store must be"),
        ({"store": "nosuch://bucket"}, "nosuch"),
        ({"callback": 3}, "callback must be"),
    ],
    ids=str,
)
def test_bad_options_are_named_and_nothing_is_written(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        ConvexRegressor(**{"store": tmp_path / "fit.zarr"} | options).fit(FRAME, Y)
    assert not any(tmp_path.iterdir())


def test_directions_by_name_need_names():
    with pytest.raises(ValueError, match="no column names"):
        ConvexRegressor(monotonic_cst={"labour": 1}).fit(X, Y)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (FRAME.rename(columns={"labour": "labor"}), "'labour'. Did you mean 'labor'"),
        (np.c_[X, X], "X has 4 features, but ConvexRegressor is expecting 2"),
        (with_cell(X, (1, 0), np.nan), "row 1"),
    ],
)
def test_bad_rows_to_predict_are_named(new, message):
    with pytest.raises(ValueError, match=message):
        ConvexRegressor().fit(FRAME, Y).predict(new)
