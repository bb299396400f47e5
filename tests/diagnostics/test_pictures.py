import base64
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from dcvx import ConvexRegressor, ConvexRegressorCV, plot
from dcvx._cli import main
from tests.reference import bowl

matplotlib.use("agg")


def drawn(ax):
    return np.asarray(ax.collections[-1].get_offsets())


def in_order(rows):
    return rows[np.lexsort(rows.T[::-1])]


def test_one_feature_shows_the_data_less_the_linear_term_and_the_fit():
    X, y = bowl(50, 2)
    model, ax = ConvexRegressor(shape="concave", linear_features=[1]).fit(X, -y + 3 * X[:, 1]), Figure().subplots()
    assert plot.fit(model, ax) is ax
    np.testing.assert_allclose(in_order(drawn(ax)), in_order(np.c_[X[:, 0], -y + (3 - model.coef_) * X[:, 1]]))
    steps, heights = ax.lines[0].get_data()
    np.testing.assert_allclose(heights, model.predict(np.c_[steps, 0 * steps]))


def test_slices_residuals_convergence_and_the_curve_show_the_models_numbers():
    X, y = bowl(51, 3)
    model = ConvexRegressorCV(gammas=[0.01, 1, 0.1], cv=2).fit(X, y)
    for feature, ax in enumerate(plot.slices(model)):
        steps, heights = ax.lines[0].get_data()
        line = np.where(np.arange(3) == feature, steps[:, None], np.median(X, axis=0))
        np.testing.assert_allclose(heights, model.predict(line))
    expected = np.c_[model.fitted_, y - model.fitted_]
    np.testing.assert_allclose(np.sort(drawn(plot.residuals(model)), axis=0), np.sort(expected, axis=0), atol=1e-12)
    np.testing.assert_array_equal(plot.convergence(model).lines[0].get_ydata(), model.to_xarray().gap)
    np.testing.assert_array_equal(plot.cv_curve(model).lines[0].get_ydata(), model.cv_errors_[[0, 2, 1]])
    with pytest.raises(ValueError, match="Use slices"):
        plot.fit(model)
    with pytest.raises(ValueError, match="no cross-validation curve"):
        plot.cv_curve(ConvexRegressor().fit(X, y))


def test_many_points_are_sampled():
    assert len(drawn(plot.fit(ConvexRegressor().fit(*bowl(20_000, 1))))) == 5000


@pytest.mark.filterwarnings("error", "ignore::dcvx.FitWarning")
@pytest.mark.parametrize(("rows", "n", "pictures"), [(40, 1, 2), (40, 2, 4), (40, 14, 3), (1, 2, 3)])
def test_a_report_is_self_contained_and_keeps_names_as_text(rows, n, pictures, tmp_path):
    X, y = bowl(rows, n)
    names = [f"<img src=x> $\\frac{{{at}$ 價" for at in range(n)]
    model = ConvexRegressor(store=tmp_path / "fit").fit(
        pd.DataFrame(X, columns=names), pd.Series(y, name="</title><script>")
    )
    assert main(["report", str(tmp_path / "fit"), "--out", str(tmp_path / "fit.html")]) == 0
    page = (tmp_path / "fit.html").read_text("utf-8")
    images = re.findall(r'<img alt="[^"]+" src="data:image/png;base64,([^"]+)">', page)
    assert page.count("<img") == len(images) == pictures
    assert all(base64.b64decode(image).startswith(b"\x89PNG") for image in images)
    assert not re.search("<script|http", re.sub('base64,[^"]+', "", page))
    assert "&lt;img src=x&gt;" in page
    assert f"no such fit is below {model.report_.lower_bound:.9g}" in page
