"""The second checker's test of a copositive matrix, written from docs/certificates.md alone."""

from itertools import islice

import numpy as np

from tests.checker.second_checker.trees import Step, read_lists, require_condition

SUPPORT_BRANCH, SUPPORT_LEAF = 5, 6
PAYLOAD_LIST_COUNTS = {SUPPORT_BRANCH: 2, SUPPORT_LEAF: 3}
MAX_SHIFT = 30


def read_support_steps(content):
    lists = read_lists(content)
    for prefix in lists:
        require_condition(
            len(prefix) == 3 and prefix[0] in PAYLOAD_LIST_COUNTS, "a step has an invalid prefix"
        )
        list_count = PAYLOAD_LIST_COUNTS[prefix[0]]
        payload_lists = list(islice(lists, list_count))
        require_condition(len(payload_lists) == list_count, "a step is truncated")
        yield Step(prefix[0], [prefix, *payload_lists])


def reshape_entries(entries, row_count, column_count):
    """Return `entries` as a matrix of Python integers, which cannot overflow."""
    require_condition(
        len(entries) == row_count * column_count,
        f"{len(entries)} entries do not fit the shape ({row_count}, {column_count})",
    )
    return np.array(entries, object).reshape(row_count, column_count)


def check_support_branch(matrix, included, free, lists):
    """Return the included and free indices of both children of the branch `lists`, in preorder."""
    (_, branch_index, direction_length), excluded, entries = lists
    removed = {branch_index, *excluded}
    require_condition(len(removed) == 1 + len(excluded), "a branch lists an index twice")
    require_condition(removed <= set(free), "an index of a branch is not free")
    require_condition(
        direction_length == len(included) + 2,
        f"the direction length is {direction_length}; expected {len(included) + 2}",
    )
    directions = reshape_entries(entries, len(excluded), direction_length)
    for excluded_index, direction in zip(excluded, directions, strict=True):
        support = [*included, branch_index, excluded_index]
        require_condition(min(direction) < 0 < max(direction), "a direction lacks one of the signs")
        require_condition(
            direction @ matrix[np.ix_(support, support)] @ direction <= 0,
            "a direction has positive curvature",
        )
    return [
        ([*included, branch_index], [index for index in free if index not in removed]),
        (included, [index for index in free if index != branch_index]),
    ]


def check_support_leaf(matrix, included, free, lists):
    """Raise RejectedError unless the leaf `lists` satisfies conditions 1 and 2 for `matrix`."""
    (_, shift, row_count), weight_entries, multiplier_entries, factor_entries = lists
    indices, included_count = included + free, len(included)
    require_condition(0 <= shift <= MAX_SHIFT, f"a leaf's shift {shift} is out of range")
    require_condition(
        row_count == len(indices), f"a leaf's row count is {row_count}; expected {len(indices)}"
    )
    weights = reshape_entries(weight_entries, included_count, 1)
    multipliers = reshape_entries(multiplier_entries, row_count, included_count)
    factor = reshape_entries(factor_entries, row_count, len(factor_entries) // max(row_count, 1))
    require_condition(factor.shape[1] <= row_count, "a factor has too many columns")

    submatrix = matrix[np.ix_(indices, indices)]
    require_condition((weights >= 0).all(), "an entry of w is negative")
    require_condition(
        (submatrix[:included_count, :included_count] @ weights > 0).all(),
        "an entry of Q[I, I]·w is not positive",
    )
    if free:
        product = multipliers @ submatrix[:included_count]
        residual = 2**shift * submatrix + product + product.T - factor @ factor.T
        require_condition((residual > 0).all(), "an entry of a leaf's residual is not positive")


def require_copositive(matrix, steps):
    """Raise RejectedError unless `steps` prove that the symmetric `matrix` is copositive."""
    pending = [([], list(range(len(matrix))))]
    for kind, lists in steps:
        require_condition(pending, "a tree has too many steps")
        included, free = pending.pop()
        if kind == SUPPORT_BRANCH:
            pending += reversed(check_support_branch(matrix, included, free, lists))
        else:
            check_support_leaf(matrix, included, free, lists)
    require_condition(not pending, "a tree has too few steps")


def compute_copositive_matrix(matrix, shifts, steps, node_count):
    """Return C for Q = `matrix` and s = `shifts`, or raise RejectedError if `steps` fail."""
    require_condition(
        matrix.shape == (node_count, node_count) and len(shifts) == node_count,
        f"the shape of Q or of the shifts does not match the {node_count} nodes",
    )
    require_condition((matrix == matrix.T).all(), "Q is not symmetric")
    require_condition(all(0 <= shift <= MAX_SHIFT for shift in shifts), "a shift is out of range")
    require_copositive(matrix, steps)
    scales = np.array([2**shift for shift in shifts], object)
    return matrix * np.outer(scales, scales)
