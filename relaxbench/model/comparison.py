"""Metrics that compare two clusterings.

Meilă (2007), "Comparing clusterings: an information based distance".
"""

import numpy as np

from relaxbench.model.arrays import Integers, Labels
from relaxbench.model.clustering import (
    canonicalize_labels,
    compact_labels,
    count_intracluster_pairs,
)


def build_contingency_table(
    labels_a: Labels, labels_b: Labels
) -> tuple[Integers, Integers, Integers]:
    """Return the contingency table of `labels_a` and `labels_b` as (rows, columns, counts)."""
    column_count = int(labels_b.max()) + 1
    keys, counts = np.unique(
        labels_a.astype(np.int64) * column_count + labels_b, return_counts=True
    )
    return keys // column_count, keys % column_count, counts


def compute_variation_of_information(labels_a: Labels, labels_b: Labels) -> float:
    """Return H(C | C') + H(C' | C) in nats, for the label vectors `labels_a` and `labels_b`."""
    labels_a, labels_b = canonicalize_labels(labels_a), canonicalize_labels(labels_b)
    rows, columns, counts = build_contingency_table(labels_a, labels_b)
    terms = counts * (
        np.log(np.bincount(labels_a)[rows] / counts)
        + np.log(np.bincount(labels_b)[columns] / counts)
    )
    return float(terms.sum() / len(labels_a))


def count_shared_pairs(labels_a: Labels, labels_b: Labels) -> int:
    """Return the number of unordered pairs that share a cluster in `labels_a` and `labels_b`."""
    counts = build_contingency_table(canonicalize_labels(labels_a), canonicalize_labels(labels_b))[
        2
    ]
    return int(counts @ (counts - 1)) // 2


def compute_adjusted_rand_index(labels_a: Labels, labels_b: Labels) -> float:
    """Return the adjusted Rand index of `labels_a` and `labels_b`, which is 1 if they are equal.

    Hubert and Arabie (1985), "Comparing partitions". It equals scikit-learn's
    `adjusted_rand_score`. That is not called, because every run with a ground truth would then
    import scikit-learn.
    """
    shared_pair_count, pair_count_a, pair_count_b = (
        count_shared_pairs(labels_a, labels_b),
        *map(count_intracluster_pairs, (labels_a, labels_b)),
    )
    pair_count = len(labels_a) * (len(labels_a) - 1) // 2
    adjusted_index = pair_count * shared_pair_count - pair_count_a * pair_count_b
    max_adjusted_index = (
        pair_count * (pair_count_a + pair_count_b) - 2 * pair_count_a * pair_count_b
    )
    return 2 * adjusted_index / max_adjusted_index if max_adjusted_index else 1.0


def compute_misclassification_rate(labels_a: Labels, labels_b: Labels) -> float:
    """Return the fraction of nodes outside a maximum matching of `labels_a` with `labels_b`."""
    labels_a, labels_b = canonicalize_labels(labels_a), canonicalize_labels(labels_b)
    rows, columns, counts = build_contingency_table(labels_a, labels_b)
    # An entry that exceeds the sum of all others in its row and column is in a maximum matching.
    is_dominant = 3 * counts >= np.bincount(labels_a)[rows] + np.bincount(labels_b)[columns] + 1
    is_remaining = ~np.isin(rows, rows[is_dominant]) & ~np.isin(columns, columns[is_dominant])
    matched_count = counts[is_dominant].sum() + (
        _compute_max_matching_weight(
            rows[is_remaining], columns[is_remaining], counts[is_remaining]
        )
        if is_remaining.any()
        else 0
    )
    return float((len(labels_a) - matched_count) / len(labels_a))


def _compute_max_matching_weight(rows: Integers, columns: Integers, counts: Integers) -> int:
    """Return the maximum total of `counts` over one-to-one matchings of `rows` with `columns`.

    A dummy column is added for each row, so that a full matching exists.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    rows, columns = sorted((compact_labels(rows), compact_labels(columns)), key=np.max)
    biadjacency = sparse.coo_array((counts + 1.0, (rows, columns)))
    biadjacency = sparse.hstack([biadjacency, sparse.eye_array(biadjacency.shape[0])], format="csr")
    matching = min_weight_full_bipartite_matching(biadjacency, maximize=True)
    return int(biadjacency[matching].sum()) - biadjacency.shape[0]
