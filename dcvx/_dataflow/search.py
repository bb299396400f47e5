"""Searches over all pairs of points and planes, one pair of chunks at a time.

Each chunk has a search tree of its own. A task keeps its queries, and the trees pass by, the nearest first. What has
been found so far is carried from one tree to the next, so the result equals that of one tree over all the points.
A tree in a store is not even read if the bounds at its roots prove that it holds nothing better.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from dcvx._common.parts import HeldPart, Part
from dcvx._dataflow.chunks import Chunk, at_points
from dcvx._dataflow.graph import batches_of, in_threads
from dcvx._kernels.jit import Floats, Ints
from dcvx._kernels.lanes import FAN
from dcvx._kernels.linalg import pad_columns
from dcvx._kernels.search import Found, Queries, add_squared_violations, may_find, search
from dcvx._kernels.tree import Tree


class Index(NamedTuple):
    """A chunk's search tree, with the little that is needed to decide whether and when to read it."""

    tree: Part[Tree]
    roots: Floats
    centre: Floats

    @classmethod
    def of(cls, chunk: Chunk, tree: Tree, x: Floats) -> Self:
        return cls(chunk.into.write(tree), tree.roots, x.mean(axis=0))


class Heights(NamedTuple):
    """Points with the values that a tree has for them."""

    x: Floats
    values: Floats


class Forest:
    """The trees of all chunks, as the task of one chunk searches them. Points count through all the chunks."""

    def __init__(self, chunk: Chunk, indexes: Sequence[Index]) -> None:
        self._chunk, self._indexes = chunk, indexes
        self._own_tree = indexes[chunk.number].tree.read()
        offsets = np.array([index.centre for index in indexes]) - indexes[chunk.number].centre
        self._nearest_first = np.argsort((offsets**2).sum(axis=1), kind="stable").tolist()

    def search(self, queries: Queries, guesses: Ints, found: Found) -> Found:
        """Improve `found` in place. `guesses` are rows of the task's own chunk, and affect only the speed."""
        threads, elsewhere = self._chunk.threads, np.zeros(len(guesses), np.int64)
        batches = batches_of(len(guesses), threads)
        for number, tree in self._trees_worth_reading(queries, found):
            near = guesses if number == self._chunk.number else elsewhere
            first = int(self._chunk.starts[number])

            def search_batch(rows: slice, tree: Tree = tree, near: Ints = near, first: int = first) -> None:
                search(tree, queries.part(rows), near[rows], found.part(rows), first)

            in_threads(search_batch, batches, threads)
        return found

    def squared_violations(self, queries: Queries) -> Floats:
        """Return the sum of each plane's squared violations at all points."""
        squares = np.zeros(len(queries.slopes))
        for _, tree in self._trees_worth_reading(queries, Found.nothing(np.zeros(len(squares)), 1)):
            add_squared_violations(tree.leaves, queries.slopes, queries.intercepts, squares)
        return squares

    def heights_at(self, points: Ints) -> Heights:
        def read(number: int, rows: Ints) -> Heights:
            entries = self._tree(number).leaves[rows // FAN, :, rows % FAN]
            return Heights(pad_columns(entries[:, :-1]), entries[:, -1].copy())

        return at_points(read, self._chunk.starts, points)

    def _trees_worth_reading(self, queries: Queries, found: Found) -> Iterator[tuple[int, Tree]]:
        for number in self._nearest_first:
            index = self._indexes[number]
            if isinstance(index.tree, HeldPart) or may_find(index.roots, queries, found):
                yield number, self._tree(number)

    def _tree(self, number: int) -> Tree:
        return self._own_tree if number == self._chunk.number else self._indexes[number].tree.read()
