"""Split a signed network into the two camps that contradict the fewest of its ties."""

import pandas as pd

import relaxbench

# A positive weight is an alliance, and a negative one a feud. A pair without a row is neutral.
edges = pd.DataFrame(
    [
        ("Ash", "Birch", 2),
        ("Birch", "Cedar", 1),
        ("Ash", "Cedar", 1),
        ("Dune", "Esker", 2),
        ("Esker", "Fjord", 1),
        ("Ash", "Dune", -2),
        ("Birch", "Esker", -1),
        ("Cedar", "Fjord", 1),
        ("Cedar", "Dune", -1),
        ("Gale", "Ash", -2),
        ("Gale", "Dune", -1),
    ],
    columns=["source", "target", "weight"],
)
result = relaxbench.cluster(edges, max_clusters=2, ties=True)

camp_labels = pd.Series(result.labels, result.nodes)
for camp, members in camp_labels.groupby(camp_labels):
    print(f"Camp {camp}: {', '.join(members.index)}")
is_within = edges.source.map(camp_labels) == edges.target.map(camp_labels)
print(f"The camps contradict these ties, which weigh {result.score:g}:")
print(edges[is_within != (edges.weight > 0)].to_string(index=False))
print(f"Proved optimal: {result.proved_optimal}. The only optimum: {result.unique}.")
print(f"Equally good splits differ on these alliances: {result.tied_pairs}")
