import subprocess
import sys
from pathlib import Path

import pytest

from dcvx import ConvexRegressor
from dcvx._parameters.certified_options import DEFAULTS

FIRMS = Path(__file__).parents[2] / "data" / "electricity_firms.csv"
SLOW_TO_IMPORT = {
    *("sklearn", "xarray", "zarr", "distributed", "dask.array", "dask.dataframe", "matplotlib", "bokeh"),
    *("scipy.linalg", "scipy.optimize", "scipy.sparse", "scipy.spatial", "scipy.special", "scipy.stats"),
    "numba.np.linalg",  # which comes with the compiler
}


def test_the_command_has_the_defaults_of_the_estimator():
    assert ConvexRegressor().get_params() == DEFAULTS


@pytest.mark.slow
def test_a_small_fit_does_without_the_slow_libraries():
    words = ["fit", str(FIRMS), "--target", "Energy", "--features", "OPEX,CAPEX"]
    script = f"import sys, dcvx._cli; dcvx._cli.main({words}); print(*sys.modules)"
    for _ in range(2):  # the first may have had to compile
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "optimal" in done.stdout.lower()
    assert not SLOW_TO_IMPORT & set(done.stdout.split())
