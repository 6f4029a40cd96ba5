"""Group the end points of many solves into distinct minima."""

import numpy as np

# The relative distance within which minima are one. A singular minimum is located only to about the
# root of the tolerance.
RESOLUTION = 1e-3
# A coordinate whose minima are at zero has this fraction of the starts' spread as its scale.
SCALE_FLOOR = 0.01


def group(points: np.ndarray, objective: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each point's group and each group's best point, with the groups in order of objective."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    if not len(points):
        return np.zeros(0, int), np.zeros(0, int)
    scale = np.maximum(np.median(np.abs(points), axis=0), SCALE_FLOOR * spread)
    cells = np.rint(np.arcsinh(points / np.where(scale > 0, scale, 1)) / RESOLUTION)
    order = np.lexsort(cells.T)
    fresh = np.r_[True, (cells[order[1:]] != cells[order[:-1]]).any(axis=1)]
    occupied = cells[order[fresh]]
    # Cells that touch are joined, or a minimum on the edge between two would count twice.
    pairs = KDTree(occupied).query_pairs(1.5, p=np.inf, output_type="ndarray")
    touching = coo_array((np.ones(len(pairs)), pairs.T), (len(occupied),) * 2)
    labels = np.empty(len(points), int)
    labels[order] = connected_components(touching, directed=False)[1][np.cumsum(fresh) - 1]
    ranking = np.argsort(objective, kind="stable")
    firsts = np.unique(labels[ranking], return_index=True)[1]
    return np.argsort(np.argsort(firsts))[labels], ranking[np.sort(firsts)]
