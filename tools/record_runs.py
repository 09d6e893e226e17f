"""Record labels, bounds and iteration counts of seeded runs, which a refactoring must preserve.

    python -m tools.record_runs before.json             # on the old commit
    python -m tools.record_runs --compare before.json   # on the new one

The clock is frozen, because `cluster` divides its work by elapsed time. Records are comparable only
on one machine, because the floating-point results depend on the BLAS kernel.
"""

import argparse
import hashlib
import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.sparse import coo_array

from relaxbench import Instance, Result, cluster, load, solve

_FIELDS = ("status", "value", "lower_bound", "score", "score_bound", "iterations", "tree_nodes")
_PLANTED = "planted:sizes=12+10+8,noise=0.25,seed=1"
_BALLS = "balls:k=3,size=20,dimension=4,separation=1.2,seed=1"
_SPARSE = "sbm:sizes=4x600,p=0.985,q=0.015,observed=0.002"


def build_signed_instance(node_count: int, seed: int, is_integer: bool = True) -> Instance:
    """Return a complete graph on `node_count` nodes, with Gaussian weights from `seed`.

    The weights are rounded if `is_integer`.
    """
    weights = np.triu(np.random.default_rng(seed).normal(0, 3, (node_count, node_count)), 1)
    weights = np.round(weights) if is_integer else weights
    return load(weights + weights.T, kind="signed")


def build_graph_instance(kind: str, **options: Any) -> Instance:
    """Return a stochastic block model graph of 36 nodes, loaded as `kind` with `options`."""
    labels = np.arange(36) // 12
    probability = np.where(labels[:, None] == labels, 0.55, 0.12)
    upper_triangle = np.triu(np.random.default_rng(2).random((36, 36)) < probability, 1)
    return load(coo_array((upper_triangle | upper_triangle.T).astype(float)), kind=kind, **options)


def build_k_means_instance(point_count: int, cluster_count: int) -> Instance:
    """Return `point_count` uniform points in the plane, for `cluster_count` clusters."""
    points = np.random.default_rng(3).random((point_count, 2))
    return load(points, kind="k-means", clusters=cluster_count)


def list_runs() -> dict[str, Callable[[], Result]]:
    """Return the runs by name. They cover every solver loop and each stage of `cluster`."""
    runs: dict[str, Callable[[], Result]] = {}
    for relaxation, objective, solver in (
        ("trace-norm", "absolute", "admm"),
        ("trace-norm-box", "absolute", "admm"),
        ("max-norm", "absolute", "admm"),
        ("psd-max-norm", "linear", "admm"),
        ("doubly-nonnegative", "linear", "admm"),
        ("k-sdp", "linear", "admm"),
        ("triangle-sdp", "linear", "admm"),
        ("star-sdp", "absolute", "admm"),
        ("partition-sdp", "linear", "admm"),
        ("cycle-lp", "linear", "proximal"),
        ("star-lp", "linear", "proximal"),
        ("triangle-lp", "linear", "highs"),
        ("max-norm", "absolute", "factorization"),
        ("doubly-nonnegative", "linear", "clarabel"),
    ):
        runs[f"{relaxation}/{solver}"] = partial(
            solve, _PLANTED, relaxation=relaxation, objective=objective, solver=solver
        )
    for relaxation in ("ky-fan", "peng-wei", "peng-wei-cuts"):
        runs[f"{relaxation}/admm"] = partial(solve, _BALLS, relaxation=relaxation, solver="admm")
    return runs | {
        "penalised": partial(solve, _PLANTED, relaxation="max-norm", mu=0.1),
        "low rank": partial(solve, "planted:sizes=8x50,noise=0.25"),
        "sparse relaxation": partial(
            solve, _SPARSE, relaxation="cycle-lp", solver="proximal", tol=1e-2
        ),
        "cluster planted": partial(cluster, _PLANTED),
        "cluster branching": lambda: cluster(build_signed_instance(46, 1)),
        "cluster floats": lambda: cluster(build_signed_instance(20, 2, is_integer=False)),
        "cluster ties": partial(cluster, "lemma1:sizes=4+4+4,gamma=0.5", ties=True),
        "cluster two camps": lambda: cluster(build_signed_instance(26, 3), max_clusters=2),
        "cluster three camps": lambda: cluster(build_signed_instance(20, 4), max_clusters=3),
        "cluster links": lambda: cluster(
            build_signed_instance(22, 5), must_link=[(0, 1)], cannot_link=[(2, 3), (1, 4)]
        ),
        "cluster sparse": partial(cluster, _SPARSE),
        "cluster modularity": lambda: cluster(build_graph_instance("modularity")),
        "cluster k-means": lambda: cluster(build_k_means_instance(60, 5)),
        "cluster k-means gap": lambda: cluster(build_k_means_instance(300, 4), gap=0.01),
        "cluster k-means links": lambda: cluster(
            build_k_means_instance(40, 3), must_link=[(0, 1)], cannot_link=[(2, 3)]
        ),
        "cluster ratio cut": lambda: cluster(build_graph_instance("ratio-cut", clusters=3)),
        "cluster normalized cut": lambda: cluster(
            build_graph_instance("normalized-cut", clusters=3)
        ),
    }


def summarize_result(result: Result) -> dict[str, Any]:
    """Return the fields of `result` that must not change, with a digest of its labels."""
    fields = result.to_dict()
    digest = hashlib.sha256(json.dumps(fields["labels"]).encode()).hexdigest()[:12]
    return {name: fields[name] for name in _FIELDS} | {"labels": digest}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", type=Path)
    parser.add_argument("--compare", action="store_true")
    parser.add_argument("-k", default="", help="only the runs whose name contains this text")
    arguments = parser.parse_args()
    runs = {name: run for name, run in list_runs().items() if arguments.k in name}
    with patch("relaxbench.clock._read_time", lambda: 0.0):
        actual = {name: summarize_result(run()) for name, run in runs.items()}
    if not arguments.compare:
        arguments.record.write_text(json.dumps(actual, indent=1))
        return 0
    expected = json.loads(arguments.record.read_text())
    changed_names = [name for name in actual if actual[name] != expected[name]]
    for name in changed_names:
        print(f"{name}\n  expected {expected[name]}\n  actual   {actual[name]}")
    print(f"{len(actual) - len(changed_names)} of {len(actual)} runs are unchanged")
    return int(bool(changed_names))


if __name__ == "__main__":
    sys.exit(main())
