"""Compiled loops on plain arrays.

A kernel allocates nothing: its caller passes the arrays for the results and the working memory. The docstrings give
shapes in these letters:

    N      points
    n      features
    width  n, rounded up to a multiple of ROW; the extra columns are zero
    P      planes
    rows   of a `Layout`, each with an entry for every plane of a batch
    E      entries in the planes' lists; each is a pair of a plane j and a point i

The violation of a pair is y_j − y_i + ξ_j·(x_i − x_j), the height of the plane above the point. The violations of
all pairs are Cη, where η = (y, ξ).
"""
