"""Tell a waiting user when the time goes to compiling."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event


class _Notice(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            print("Compiling the numerical kernels. This happens once after installing.", file=sys.stderr)
        self.said = True

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def compilation_notice() -> Iterator[None]:
    with event.install_listener("numba:compile", _Notice()):
        yield
