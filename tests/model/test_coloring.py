"""Constraints within a number of clusters, against enumeration."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relaxbench import InputError
from relaxbench.model.clustering import enumerate_clusterings
from relaxbench.model.coloring import find_feasible_coloring
from relaxbench.model.constraints import Constraints


@settings(max_examples=100)
@given(seed=st.integers(0, 10**6), k=st.integers(1, 4))
def test_coloring_is_found_iff_feasible(seed, k):
    rng, clusterings = np.random.default_rng(seed), enumerate_clusterings(8)
    apart = np.argwhere(np.triu(rng.random((8, 8)) < rng.random(), 1))
    constraints, candidates = Constraints(apart=apart), clusterings[clusterings.max(axis=1) < k]
    if (candidates[:, apart[:, 0]] != candidates[:, apart[:, 1]]).all(axis=1).any():
        labels = find_feasible_coloring(constraints, 8, k)
        assert constraints.is_satisfied_by(labels)
        assert labels.max() < k
    else:
        with pytest.raises(InputError, match=f"pairs need more than {k}"):
            find_feasible_coloring(constraints, 8, k)


@pytest.mark.extended
@pytest.mark.slow
def test_coloring_at_backtrack_limit_reports_unknown_feasibility():
    apart = np.argwhere(np.triu(np.random.default_rng(0).random((150, 150)) < 0.5, 1))
    with pytest.raises(InputError, match="may need more than 17"):
        find_feasible_coloring(Constraints(apart=apart), 150, 17)
