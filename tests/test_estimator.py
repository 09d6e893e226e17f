import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted

import relaxbench
from relaxbench import CertifiedKMeans, CorrelationClustering, InputError

POINTS = np.array([[0.0], [1], [2], [20], [21], [22]])
ESTIMATORS = pytest.mark.parametrize(
    "create_estimator",
    [
        lambda **options: CertifiedKMeans(3, random_state=0, **options),
        lambda **options: CorrelationClustering(bandwidth=5, **options),
    ],
    ids=["k-means", "correlation"],
)


@parametrize_with_checks([relaxbench.CorrelationClustering(time_limit=10)])
def test_correlation_clustering_passes_sklearn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("center_count", [2, 3, 4])
def test_pipeline_recovers_blobs(center_count):
    X, truth = make_blobs(
        80, centers=[[0, 0], [9, 9], [0, 9], [9, 0]][:center_count], random_state=0, cluster_std=0.7
    )
    pipeline = make_pipeline(StandardScaler(), relaxbench.CorrelationClustering())
    assert adjusted_rand_score(truth, pipeline.fit_predict(X)) == 1


def test_precomputed_affinities_yield_proved_optimum():
    model = relaxbench.CorrelationClustering(affinity="precomputed").fit(
        relaxbench.load("lemma1").affinity
    )
    assert (model.disagreement_, model.proved_optimal_, model.n_clusters_) == (64, True, 5)
    assert 62 < model.lower_bound_ <= 64
    with pytest.raises(ValueError, match="not square"):
        model.fit(np.ones((3, 2)))


def test_precomputed_jaccard_distances_are_rejected():
    features = np.random.default_rng(0).random((12, 20)) < 0.4
    distances = squareform(pdist(features, "jaccard"))
    model = CorrelationClustering(affinity="precomputed")
    with pytest.raises(InputError, match='kind="distance"'):
        model.fit(distances)
    assert len(model.fit_predict(relaxbench.load(distances, kind="distance"))) == 12
    assert len(model.fit_predict(1 - distances)) == 12


KMEANS_FAILED_CHECKS = {  # KMeans fails these too, as its start is random
    f"check_sample_weight_equivalence_on_{form}_data": "the clusters are numbered at random"
    for form in ("dense", "sparse")
}


@pytest.mark.slow
@parametrize_with_checks(
    [relaxbench.CertifiedKMeans(3, time_limit=10)],
    expected_failed_checks=lambda _: KMEANS_FAILED_CHECKS,
)
def test_k_means_passes_sklearn_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_k_means_improves_start_and_treats_weights_as_repeats():
    X, weights = make_blobs(30, centers=5, random_state=1)[0], np.arange(30) % 3
    suboptimal_options = {"n_clusters": 4, "init": X[:4] + 50, "max_iter": 1}
    model = relaxbench.CertifiedKMeans(**suboptimal_options).fit(X, sample_weight=weights)
    repeated_model = relaxbench.CertifiedKMeans(4).fit(np.repeat(X, weights, axis=0))
    assert model.proved_optimal_
    assert model.lower_bound_ <= model.inertia_ == repeated_model.inertia_
    with pytest.warns(ConvergenceWarning):  # this start leaves a cluster empty
        assert model.inertia_ < KMeans(**suboptimal_options).fit(X, sample_weight=weights).inertia_
    assert -model.score(X, sample_weight=weights) == pytest.approx(model.inertia_)
    assert model.predict(X).tolist() == model.labels_.tolist()


@ESTIMATORS
@pytest.mark.parametrize(
    "invalid_options",
    [{"must_link": [(0, 1)], "cannot_link": [(0, 1)]}, {"time_limit": -1}],
    ids=["constraints", "time_limit"],
)
def test_failed_fit_leaves_estimator_unfitted(create_estimator, invalid_options):
    for model in (create_estimator(), create_estimator().fit(POINTS)):
        with pytest.raises(InputError):
            model.set_params(**invalid_options).fit(POINTS)
        with pytest.raises(NotFittedError):
            check_is_fitted(model)


@pytest.mark.parametrize(
    "X",
    [
        (POINTS + 5e6).astype(np.float32),
        POINTS + 1e13,
        np.vstack([POINTS + 1e11, [[-1e11]]]),
        sparse.csr_array(POINTS + 1e13),
    ],
    ids=["float32", "offset", "outlier", "sparse"],
)
def test_predictions_agree_with_labels_far_from_origin(X):
    model = CertifiedKMeans(3, random_state=0, gap=1, time_limit=1)
    distances = model.fit_transform(X)
    assert model.predict(X).tolist() == model.labels_.tolist()
    assert distances.argmin(axis=1).tolist() == model.labels_.tolist()
    assert (model.transform(X) == distances).all()
    assert -model.score(X) == pytest.approx(model.inertia_, rel=1e-4)


@ESTIMATORS
@pytest.mark.parametrize(
    ("index", "pair", "rows"),
    [
        (list("uvwxyz"), ("v", "w"), [1, 2]),
        (list("uvwxyz"), (0, 1), [0, 1]),
        ([60, 50, 40, 30, 20, 10], (10, 20), [4, 5]),
        ([5, 4, 3, 2, 1, 0], ("0", "1"), [4, 5]),
        ([0, 1, 2, 30, 40, 50], (1, 2), [1, 2]),
    ],
)
def test_constraints_use_index_labels_or_positions(create_estimator, index, pair, rows):
    model = create_estimator(cannot_link=[pair]).fit(pd.DataFrame(POINTS, index))
    assert model.labels_[rows[0]] != model.labels_[rows[1]]
    assert model.result_.to_frame().index.tolist() == index


@ESTIMATORS
def test_ambiguous_constraint_is_rejected(create_estimator):
    with pytest.raises(InputError, match=r'for labels, pass \("0", "1"\)'):
        create_estimator(cannot_link=[(0, 1)]).fit(pd.DataFrame(POINTS, [5, 4, 3, 2, 1, 0]))


def test_constraints_apply_to_samples_of_weight_zero():
    weights = [1, 0, 1, 1, 0, 1]
    model = CertifiedKMeans(2, random_state=0, must_link=[(2, 1), (1, 3)], cannot_link=[(4, 5)])
    labels = model.fit(POINTS, sample_weight=weights).labels_
    assert labels[1] == labels[2] == labels[3]
    assert labels[4] != labels[5]
    with pytest.raises(InputError, match="sample 1, whose sample_weight is 0"):
        CertifiedKMeans(2, cannot_link=[(1, 0), (1, 5)]).fit(POINTS, sample_weight=weights)


def test_weighted_certificate_is_valid_for_loaded_instance():
    weights = np.array([2, 0, 1, 0.5, 3, 1])
    model = CertifiedKMeans(2, random_state=0).fit(POINTS, sample_weight=weights)
    instance = relaxbench.load(POINTS, kind="k-means", clusters=2, sample_weight=weights)
    check_result = relaxbench.check(instance, model.result_.certificate)
    assert (check_result.proved_optimal, check_result.disagreement) == (True, model.inertia_)


@ESTIMATORS
def test_sparse_input_over_limit_is_rejected_before_densifying(create_estimator):
    X = sparse.eye_array(200, 10**6, format="csr")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit"):
            create_estimator().fit(X)
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()
