"""The formula of docs/certificates.md for a part, in Fractions, matches the checker's bound."""

import json
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest

import relaxbench
from relaxbench.claims.exact_arithmetic import to_fractions
from tests.checker.files import save_unchecked

SETS = {
    "trace-norm": ("trace", None),
    "trace-norm-box": ("trace", 0),
    "max-norm": ("max", None),
    "psd-max-norm": (None, -1),
    "doubly-nonnegative": (None, 0),
    "triangle-lp": (None, 0),
    "partition-sdp": (None, 0),
}


def compute_documented_bound(affinity, archive):
    header = json.loads(archive["header.json"])
    (part,), (ball, box_minimum), n = header["parts"], SETS[header["relaxation"]], len(affinity)
    unit, affinity = Fraction(1, 4 ** part["exponent"]), to_fractions(affinity)
    factors = [
        archive[f"part0/factor{factor_index}"].astype(object)
        for factor_index in range(part["factors"])
    ]
    positive_gram, negative_gram, *_ = [factor @ factor.T * unit for factor in factors] + [
        0 * affinity
    ] * 2
    dual_matrix, bound = positive_gram - negative_gram, 0
    for group_index, cut_group in enumerate(part["cuts"]):
        for nodes, multiplier in zip(
            archive[f"part0/cuts{group_index}/nodes"],
            archive[f"part0/cuts{group_index}/multipliers"].tolist(),
            strict=True,
        ):
            bound -= 2 * multiplier * unit * cut_group["centres"]
            for i, j in combinations(range(len(nodes)), 2):
                dual_matrix[[nodes[i], nodes[j]], [nodes[j], nodes[i]]] -= (
                    multiplier * unit * (1 if i < cut_group["centres"] <= j else -1)
                )
    slope = 1 - 2 * affinity if header["objective"] == "linear" else np.clip(dual_matrix, -1, 1)
    bound += affinity.sum() if header["objective"] == "linear" else -(slope * affinity).sum()
    excess = dual_matrix - slope
    if box_minimum is not None:
        bound, excess = bound - np.maximum(excess, box_minimum * excess).sum(), 0 * excess
    magnitudes = abs(positive_gram + negative_gram) + abs(excess)
    norm = {"trace": n * magnitudes.sum(axis=1).max(), "max": magnitudes.sum(), None: 0}[ball]
    if header["mu"] is None:
        return bound - norm
    loss_weight = (1 - Fraction(header["mu"])) / n**2
    return loss_weight * bound * min(1, Fraction(header["mu"]) / loss_weight / norm)


@pytest.mark.parametrize(
    "program",
    [
        {"relaxation": relaxation, "objective": objective}
        for relaxation in SETS
        for objective in ("absolute", "linear")
    ]
    + [{"relaxation": relaxation, "mu": 0.2} for relaxation in ("trace-norm", "max-norm")],
    ids=str,
)
def test_documented_formula_matches_checker(program, tmp_path):
    instance = relaxbench.load("planted:sizes=4+4+3,noise=0.35,seed=2")
    result = relaxbench.solve(instance, **program)
    save_unchecked(result.certificate, tmp_path / "proof")
    with np.load(tmp_path / "proof") as file:
        exact_bound = compute_documented_bound(instance.affinity, file)
    assert result.lower_bound <= exact_bound < np.nextafter(result.lower_bound, np.inf)
