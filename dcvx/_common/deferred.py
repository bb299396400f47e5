"""Libraries that are imported at their first use, as they are slow to import and a small fit does without them.

Import them from here, and quote the annotations that name them. SciPy does the same for its own subpackages, so write
`import scipy` and `scipy.optimize.brentq`. tests/cli/test_start_up.py lists what a small fit must not load.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from dcvx._common.interrupts import interrupt_deferred

__all__ = ["xarray", "zarr"]


class _Deferred:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # pickle and doctest ask for these, which is no use of the library.
            raise AttributeError(attribute)
        if self._name not in sys.modules:
            with interrupt_deferred():  # Some libraries take Ctrl-C for a failed import.
                import_module(self._name)
        return getattr(import_module(self._name), attribute)


if TYPE_CHECKING:
    import xarray
    import zarr
else:
    xarray, zarr = _Deferred("xarray"), _Deferred("zarr")
