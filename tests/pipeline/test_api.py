import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import relaxbench
from relaxbench import InputError
from relaxbench.compiled import compiled
from relaxbench.model.printing import format_quality

SAMPLES = Path(__file__).parent.parent / "samples"


def test_truth_series_is_matched_by_index():
    frame = pd.DataFrame(np.kron(np.eye(2), np.ones((2, 2))), list("abcd"), list("abcd"))
    truth = pd.Series({"a": "x", "c": "y", "b": "x", "d": "y"})
    assert relaxbench.solve(frame, truth=truth).misclassified == 0
    assert relaxbench.solve(frame, truth=truth.to_numpy()).misclassified == 0.5


def test_non_certificate_argument_is_rejected(tmp_path):
    result = relaxbench.cluster("lemma1")
    with pytest.raises(InputError, match="a Result is not a certificate"):
        relaxbench.check("lemma1", result)
    with pytest.raises(InputError, match="None is not a certificate"):
        relaxbench.save_certificate(None, tmp_path / "proof.zip")
    with pytest.raises(InputError, match="a certificate, not an instance"):
        relaxbench.load(SAMPLES / "certificate-v1-cluster.zip")


def test_to_frame_is_indexed_by_node_ids():
    edges = pd.DataFrame({"source": [30, 10, 20], "target": [10, 20, 40], "weight": [2, -1, 3]})
    instance = relaxbench.load(edges)
    frame = relaxbench.cluster(instance).to_frame()
    assert (frame.index.name, frame.index.tolist()) == ("node", list(instance.nodes))
    assert {str(node): label for node, label in frame.cluster.items()} == {
        "30": 0,
        "10": 0,
        "20": 1,
        "40": 1,
    }
    with pytest.raises(InputError, match="status is skipped"):
        relaxbench.solve("planted:sizes=100", solver="clarabel").to_frame()


def test_to_frame_preserves_tuple_ids():
    grid = pytest.importorskip("networkx").grid_2d_graph(2, 2)
    result = relaxbench.cluster(grid, review=True)
    assert result.to_frame().index.tolist() == list(grid)
    assert set(result.review.node) == set(grid)


@pytest.mark.parametrize("function_name", ["cluster", "solve", "check"])
def test_load_option_error_suggests_valid_call(function_name):
    data, options = np.array([[0, 0], [0, 1], [7, 0], [7, 1]]), {"kind": "k-means", "clusters": 2}
    certificate = relaxbench.cluster(relaxbench.load(data, **options)).certificate
    arguments, keywords = ([certificate], {}) if function_name == "check" else ([], {"seed": 3})
    with pytest.raises(InputError, match="does not accept kind, clusters") as error:
        getattr(relaxbench, function_name)(data, *arguments, **options, **keywords)
    suggestion = str(error.value).partition("load: ")[2]
    result = eval(suggestion, {"relaxbench": relaxbench, "data": data, "certificate": certificate})
    assert result.disagreement == 1
    assert all(getattr(result, name) == value for name, value in keywords.items())


@pytest.mark.parametrize(
    ("score", "bound", "expected"),
    [(score, 0, "100%") for score in (23.97, 0.007, 1.3e-7, 5e307, 1e-320)]
    + [(0.3, 0.27, "10%"), (3, 2, "33.4%"), (0, -0.5, "0.5")],
)
def test_quality_is_rounded_up_exactly(score, bound, expected):
    assert format_quality(False, score, bound) == f"at most {expected} from optimal"


def test_zero_bound_is_100_percent_for_any_score():
    qualities = {format_quality(False, score, 0) for score in np.random.default_rng(0).random(200)}
    assert qualities == {"at most 100% from optimal"}


@compiled
def sum_sines(step_count):
    total = 0.0
    for step in range(step_count):
        total += np.sin(step)
    return np.full(1, total), np.zeros(1)


@pytest.mark.skipif(os.name != "posix", reason="needs a timer signal")
def test_sigint_in_kernel_raises_keyboard_interrupt():
    sum_sines(1)
    previous_handler = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
        with pytest.raises(KeyboardInterrupt):
            sum_sines(3 * 10**7)
    finally:
        signal.signal(signal.SIGVTALRM, previous_handler)
