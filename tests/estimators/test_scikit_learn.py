import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dcvx import ConvexRegressor, ConvexRegressorCV, StochasticFrontier
from tests.reference import bowl


@parametrize_with_checks([ConvexRegressor(), ConvexRegressorCV(gammas=[1e-2, 1e-3], cv=2), StochasticFrontier()])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def test_a_search_over_a_pipeline_finds_the_shape():
    X, y = bowl(120, 2)
    frame = pd.DataFrame(X, columns=["a", "b"])
    steps = StandardScaler().set_output(transform="pandas"), ConvexRegressorCV(gammas=[0.1, 0.01], cv=2)
    search = GridSearchCV(make_pipeline(*steps), {"convexregressorcv__shape": ["convex", "concave"]}, cv=2)
    assert search.fit(frame, -y).best_params_ == {"convexregressorcv__shape": "concave"}
    np.testing.assert_array_equal(search.best_estimator_[-1].feature_names_in_, ["a", "b"])
