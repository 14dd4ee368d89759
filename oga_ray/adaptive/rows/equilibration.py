"""How high each unknown's wave may be in a box, so that every unknown is seen in some equation.

On a short wave, a pressure is outweighed by the viscous term in every equation that it stands in.
Rows that were weighted by that term would let the pressure's error grow as the cells shrink. So the
velocity's wave must be lower there. The heights are the column scaling of Olschowka and Neumaier
(1996): they make the entries of an assignment of unknowns to equations the largest in their rows.
"""

import numpy as np

ABSENT = -1e4  # The logarithm of an entry that is 0.


def heights(tables: np.ndarray) -> np.ndarray:
    """Return the largest factors up to 1 for the columns of tables (boxes, equations, unknowns).

    Each table has the sizes of the terms in one box.
    """
    factors = np.ones(tables.shape[:2])
    is_hidden = (np.sort(tables.argmax(2), axis=1) != np.arange(tables.shape[1])).any(1)
    if is_hidden.any():
        factors[is_hidden] = _column_scaling(tables[is_hidden])
    return factors


def _column_scaling(tables: np.ndarray) -> np.ndarray:
    """Scale the columns so that the best assignment of unknowns to equations leads in every row."""
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    logs = np.log(
        tables, out=np.full(tables.shape, ABSENT), where=(tables > 0) & np.isfinite(tables)
    )
    equations = np.array([linear_sum_assignment(each.T, maximize=True)[1] for each in logs])
    # In the order of the unknowns that they are assigned.
    rows = np.take_along_axis(logs, equations[..., None], 1)
    diagonal = np.diagonal(rows, axis1=1, axis2=2)[..., None]
    slack = np.where(diagonal > ABSENT, diagonal - rows, np.inf)
    found = np.zeros(equations.shape)
    for _ in range(tables.shape[1] - 1):  # Shortest paths, by Bellman and Ford.
        found = np.minimum(found, (found[..., None] + slack).min(1))
    return np.exp(found)
