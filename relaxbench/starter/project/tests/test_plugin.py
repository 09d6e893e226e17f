"""Everything that plugin.py registers is checked, and `pytest --benchmark` also times it."""

from pathlib import Path

import pytest

from relaxbench.testing import check_conformance, check_pair, names, pairs

PLUGIN = Path(__file__).parent.parent / "plugin.py"


@pytest.mark.parametrize("pair", pairs(PLUGIN), ids=str)
def test_pair_matches_reference(pair, benchmark):
    check_pair(pair, benchmark)


@pytest.mark.parametrize("name", names(PLUGIN))
def test_registered_entry_conforms(name):
    check_conformance(name)
