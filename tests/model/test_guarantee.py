import numpy as np
import pytest

import relaxbench
from relaxbench.model.guarantee import compute_max_admissible_noise


@pytest.mark.parametrize(
    ("spec", "noise", "penalties"),
    [
        ("paired:k=2,size=6", 1 / 6, (24, 216 / 7)),
        ("rook:k=4,size=8", 1 / 8, (51.2, 1280 / 9)),
        ("paired:k=4,size=6", 1 / 6, (48, 432 / 7)),
    ],
)
def test_mu_range_matches_closed_form(spec, noise, penalties):
    instance = relaxbench.load(spec)
    affinity, truth = instance.affinity, instance.truth
    assert relaxbench.d_max(affinity, truth) == pytest.approx(noise)
    assert relaxbench.theorem1_applies(affinity, truth)
    mu_range = np.array(relaxbench.theorem1_mu_range(affinity, truth))
    assert mu_range * instance.n**2 / (1 - mu_range) == pytest.approx(penalties)


@pytest.mark.parametrize(
    "spec", ["rook:k=2,size=5", "rook:k=5,size=6", "planted:noise=0.01,fractional=true"]
)
def test_violated_hypotheses_give_no_mu_range(spec):
    instance = relaxbench.load(spec)
    assert not relaxbench.theorem1_applies(instance.affinity, instance.truth)
    assert relaxbench.theorem1_mu_range(instance.affinity, instance.truth) is None


def test_unbalancedness_and_max_noise_match_closed_forms():
    assert relaxbench.unbalancedness(["a"] * 6 + ["b"] * 2) == 5
    assert compute_max_admissible_noise(2, 1) == pytest.approx((7 - 17**0.5) / 16)


def test_label_count_mismatch_is_rejected():
    with pytest.raises(relaxbench.InputError, match="2 labels"):
        relaxbench.d_max(np.eye(3), [0, 1])
