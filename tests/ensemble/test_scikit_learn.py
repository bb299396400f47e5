import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from dcvx import ConvexEnsemble, MaxAffineRegressor


@parametrize_with_checks([ConvexEnsemble(cv=2), MaxAffineRegressor(2)])
@pytest.mark.parametrize("is_sampled", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_checks_of_scikit_learn(estimator, check, is_sampled, request):
    if is_sampled:  # which is quicker
        request.getfixturevalue("small_sample")
    check(estimator)
