"""Orders a sparse matrix's unknowns, at compile time, so that elimination fills few of its zeros."""

import numpy as np

# A jitted function of this name takes a square mask of nonzeros and returns a permutation. By using the name, its
# author allows the compiler to return any other permutation in its place.
ELIMINATION_ORDER = "jaxstage_elimination_order"


def minimum_degree_order(is_nonzero: np.ndarray) -> list[int]:
    """Take next the unknown that is linked to the fewest others. Eliminating it links all of those to each other.

    So one that is linked to all, which would fill the whole matrix, comes last. A dense matrix keeps its order.
    """
    may_be_nonzero = [node.op != "constant" or node.detail for node in is_nonzero.flat]
    linked = np.reshape(may_be_nonzero, is_nonzero.shape)
    linked = linked | linked.T | np.eye(len(linked), dtype=bool)
    remaining = np.ones(len(linked), bool)
    order = []
    while remaining.any():
        degrees = (linked & remaining).sum(1)
        chosen = int(np.where(remaining, degrees, np.inf).argmin())
        order.append(chosen)
        remaining[chosen] = False
        linked |= np.outer(linked[chosen], linked[chosen])
    return order
