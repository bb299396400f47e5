import numpy as np
from numba.core import event

from dcvx._kernels.jit import helper, kernel


def test_a_helper_is_part_of_its_kernel_whatever_constants_it_is_given():
    @helper
    def ends(array, skipped):
        return array[skipped], array[len(array) - 1 - skipped]

    @kernel
    def spans(array, skipped):
        (a, b), (c, d), (e, f) = ends(array, 0), ends(array, 1), ends(array, skipped)
        return b - a, d - c, f - e

    with event.install_recorder("numba:run_pass") as passes:
        assert spans(np.arange(7.0) ** 2, 2) == (36, 24, 12)
    lowered = [one.data["qualname"] for _, one in passes.buffer if one.is_end and "native_lowering" in one.data["name"]]
    assert sum(name.endswith("ends") for name in lowered) == 1
    assert not [
        line for line in spans.inspect_llvm(spans.signatures[0]).splitlines() if " call " in line and "4ends" in line
    ]
