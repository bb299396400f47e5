"""Small dense linear algebra on rows that are padded with zeros to a multiple of ROW.

An array and an offset, as in `a, a_at`, stand for the `width` numbers that begin at that element of the flat array.
"""

import numpy as np

from dcvx._kernels.jit import Floats, helper
from dcvx._kernels.lanes import ROW, fill_row, load_row, store, total


def pad_columns(array: Floats) -> Floats:
    """A copy whose last axis is filled up with zeros to a positive multiple of ROW."""
    n = array.shape[-1]
    wide = np.zeros((*array.shape[:-1], max(ROW, n + -n % ROW)))
    wide[..., :n] = array
    return wide


@helper
def dot(a: Floats, a_at: int, b: Floats, b_at: int, width: int) -> float:
    products = load_row(a, a_at) * load_row(b, b_at)
    f = ROW
    while f < width:
        products = products + load_row(a, a_at + f) * load_row(b, b_at + f)
        f += ROW
    return total(products)


@helper
def add_multiple(a: Floats, a_at: int, factor: float, b: Floats, b_at: int, width: int) -> None:
    """a += factor · b"""
    store(a, a_at, load_row(a, a_at) + factor * load_row(b, b_at))
    f = ROW
    while f < width:
        store(a, a_at + f, load_row(a, a_at + f) + factor * load_row(b, b_at + f))
        f += ROW


@helper
def subtract(out: Floats, out_at: int, a: Floats, i: int, b: Floats, j: int) -> None:
    """out = a[i] − b[j]"""
    width = a.shape[1]
    store(out, out_at, load_row(a, i * width) - load_row(b, j * width))
    f = ROW
    while f < width:
        store(out, out_at + f, load_row(a, i * width + f) - load_row(b, j * width + f))
        f += ROW


@helper
def squared_distance(x: Floats, i: int, j: int) -> float:
    """‖x[i] − x[j]‖²"""
    width, squares = x.shape[1], fill_row(0.0)
    for f in range(0, width, ROW):
        difference = load_row(x, i * width + f) - load_row(x, j * width + f)
        squares = squares + difference * difference
    return total(squares)
