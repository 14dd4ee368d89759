"""Sums over the subtrees of a tree as sums over ranges, which a GPU forms all at once."""

from typing import NamedTuple

import numpy as np


class MomentRanges(NamedTuple):
    """Columns in an order in which those of each subtree follow each other.

    A sum of one kind takes each column times its factor of that kind, and times its factor of the
    kind 0 and the distance between its own centre and the sum's.
    """

    columns: np.ndarray
    factors: np.ndarray  # (kinds, columns)
    centres: np.ndarray  # (kinds, columns). Those of the kind 0 are 0.
    spans: np.ndarray  # For each sum: its first column, the one after its last, and its kind.
    numbers: np.ndarray  # For each sum: its centre and its weight.

    @classmethod
    def of(
        cls, start: int, nodes: np.ndarray, factors: np.ndarray, tree: np.ndarray, rows: np.ndarray
    ) -> "MomentRanges":
        """Describe the work of `cpu.tree_moments`, whose columns begin at `start`."""
        kinds = factors.shape[1]
        parents = tree[:, 0].astype(int)
        levels = _levels(parents)

        own = np.bincount(nodes, minlength=len(tree))
        counts = own.copy()
        for level in reversed(levels):
            np.add.at(counts, parents[level], counts[level])

        # A node's own columns go first, and then those of each child.
        firsts = np.zeros(len(tree), int)
        centres = np.zeros((len(tree), kinds))
        for level in levels:
            above = parents[level]
            before = counts[level].cumsum() - counts[level]
            of_siblings = before - before[np.searchsorted(above, above)]
            firsts[level] = firsts[above] + own[above] + of_siblings
            centres[level, 1:] = centres[above, 1:] + tree[level, 1:kinds]

        order = np.argsort(firsts[nodes], kind="stable")
        node, kind = rows[:, :2].astype(int).T
        sorted_factors = factors[order].T
        return cls(
            columns=start + order,
            factors=sorted_factors,
            centres=centres[nodes[order]].T,
            spans=np.c_[firsts[node], firsts[node] + counts[node], kind],
            numbers=np.c_[centres[node, kind], rows[:, 2]],
        )


def _levels(parents: np.ndarray) -> list[np.ndarray]:
    """Return the nodes at each depth below the root, in the order of their parents."""
    levels = []
    is_above = np.arange(len(parents)) == 0
    while len(level := np.flatnonzero(is_above[parents[1:]]) + 1):
        levels.append(level[np.argsort(parents[level], kind="stable")])
        is_above[:] = False
        is_above[level] = True
    return levels
