"""An option of pytest-benchmark that needs timings enables them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
ONE_BENCHMARK = ["tests/solvers/test_every_pair.py", "-k", "highs and triangle-lp and linear"]


def run_pytest(storage_directory, *options):
    command = [
        sys.executable,
        "-m",
        "pytest",
        *ONE_BENCHMARK,
        f"--benchmark-storage={storage_directory}",
    ]
    fast_options = ["--benchmark-max-time=0", "--benchmark-min-rounds=1", "-p", "no:cacheprovider"]
    # Under pytest-xdist's variables, pytest-benchmark would refuse to time anything.
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")
    }
    arguments = [*command, *fast_options, *options]
    return subprocess.run(arguments, cwd=ROOT, env=environment, capture_output=True, text=True)


@pytest.mark.extended
def test_save_and_compare_options_enable_timing(tmp_path):
    assert run_pytest(tmp_path, "--benchmark-save=before").returncode == 0
    (baseline_path,) = tmp_path.rglob("*_before.json")
    baseline_path.write_text(re.sub(r'"min": [^,]+', '"min": 1e-9', baseline_path.read_text()))
    compare_process = run_pytest(tmp_path, "--benchmark-compare", "--benchmark-compare-fail=min:5%")
    assert compare_process.returncode != 0
    assert "has regressed" in compare_process.stdout + compare_process.stderr
