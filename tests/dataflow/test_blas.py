import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import scipy.linalg  # noqa: F401  its BLAS must not arrive in the middle of a test
from threadpoolctl import threadpool_info, threadpool_limits

from dcvx._dataflow.runners import current_runner

LOADED_LATER = """
import os, dcvx
from threadpoolctl import threadpool_info
from dcvx._dataflow.runners import one_blas_thread

def show():
    print(*{pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})

import numpy
with one_blas_thread():
    pass
show()
with dcvx.local_cluster(1):
    import scipy.linalg  # which brings a BLAS of its own
    with one_blas_thread():
        show()
show()
"""


def threads():
    """cvxpy brings a BLAS that was built without threads."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return {pool["num_threads"] for pool in pools if pool.get("threading_layer") != "disabled"}


def test_fits_that_overlap_in_threads_restore_the_limit():
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as another:
        before = one.submit(threadpool_limits, 3, "blas").result()
        try:
            first, second = ExitStack(), ExitStack()
            one.submit(first.enter_context, current_runner()).result()
            assert one.submit(threads).result() == {1}
            another.submit(second.enter_context, current_runner()).result()
            one.submit(first.close).result()
            another.submit(second.close).result()
            assert one.submit(threads).result() == {3}
        finally:
            one.submit(before.restore_original_limits).result()


@pytest.mark.slow
def test_a_library_that_is_loaded_later_is_limited_and_restored():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run([sys.executable, "-c", LOADED_LATER], env=environment, capture_output=True, check=True)
    before, during, after = done.stdout.splitlines()
    assert (during, after) == (b"1", before)
