"""The review table: each node with its next best cluster, in order of increasing move cost."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from relaxbench.heuristics.best_moves import NEW_CLUSTER, NO_MOVE, find_best_moves
from relaxbench.io.output_formats import REVIEW, REVIEW_COLUMNS
from relaxbench.io.writing import write_csv
from relaxbench.model.instance import Instance
from relaxbench.model.result import Result

if TYPE_CHECKING:
    import pandas as pd


def build_review(instance: Instance, result: Result) -> pd.DataFrame:
    """Return a DataFrame with the best move of each node of `instance` from `result.labels`.

    A node is tied if its best move has cost 0, or if it belongs to a tied pair of the certificate.
    A node without a feasible move is sorted last, with missing values for `next_best` and `cost`.
    """
    import pandas as pd

    assert result.labels is not None
    targets, costs = find_best_moves(instance, result.labels)
    is_tied = (costs == 0) | (result._ties.nodes if result._ties else False)
    target_labels = targets.astype(object)
    target_labels[targets == NEW_CLUSTER], target_labels[targets == NO_MOVE] = "new", None
    nodes = pd.Index(instance.nodes, tupleize_cols=False)
    columns = nodes, result.labels, pd.Series(target_labels, dtype=object), costs, is_tied
    order = np.lexsort((costs, np.where(is_tied, np.fmin(costs, 0), costs)))
    review_table = pd.DataFrame(dict(zip(REVIEW_COLUMNS, columns, strict=True)))
    return review_table.take(order).reset_index(drop=True)


def write_review(path: Path, review_table: pd.DataFrame) -> None:
    """Write `review_table`, from `build_review`, to `path` as CSV."""
    rows = (
        (str(node), cluster, target, None if target is None else cost, "yes" if is_tied else "no")
        for node, cluster, target, cost, is_tied in review_table.itertuples(index=False)
    )
    write_csv(path, [REVIEW_COLUMNS, *rows], REVIEW)
