"""Decide which records are the same firm, and list the least certain decisions for review."""

from difflib import SequenceMatcher
from itertools import combinations

import pandas as pd

import relaxbench

records = [
    "Acme Tools Ltd",
    "ACME Tools Limited",
    "Acme Tool Ltd.",
    "Acme Toys Ltd",
    "Borealis Shipping",
    "Borealis Shipping Co",
    "Boreal Ship Co",
    "Cobalt Labs",
]


def compute_match_weight(first_name, second_name):
    """Return a log-odds-like weight that is positive if `first_name` and `second_name` match."""
    return round(
        10 * (SequenceMatcher(None, first_name.lower(), second_name.lower()).ratio() - 0.7), 2
    )


# Among signed weights a pair without a row is neutral, unless `resolution` lowers it.
pairs = pd.DataFrame(
    [
        (first_name, second_name, compute_match_weight(first_name, second_name))
        for first_name, second_name in combinations(records, 2)
    ],
    columns=["source", "target", "weight"],
)
result = relaxbench.cluster(
    relaxbench.load(pairs, kind="signed"),
    cannot_link=[("Acme Tools Ltd", "Acme Toys Ltd")],  # from a previous review
    review="review.csv",
)

entity_labels = pd.Series(result.labels, result.nodes)
for entity, members in entity_labels.groupby(entity_labels):
    print(f"Entity {entity}: {' | '.join(members.index)}")
print(f"Proved optimal: {result.proved_optimal}. The most doubtful records:")
print(pd.read_csv("review.csv").head(3).to_string(index=False))
