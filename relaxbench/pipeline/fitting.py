"""Functions shared by the `fit` methods of the scikit-learn estimators."""

import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from relaxbench.errors import InputError, RelaxbenchError
from relaxbench.io.nodes import add_constraints
from relaxbench.model.arrays import Labels
from relaxbench.model.constraints import Constraints
from relaxbench.model.instance import Instance
from relaxbench.model.result import Result


@contextmanager
def reset_on_failure(estimator: object) -> Iterator[None]:
    """Delete the fitted attributes of `estimator` if the block raises any BaseException."""
    try:
        yield
    except BaseException:
        for name in list(vars(estimator)):
            if name.endswith("_") and not name.startswith("_"):
                delattr(estimator, name)
        raise


def get_labels(result: Result) -> Labels:
    """Return `result.labels`, or raise a RelaxbenchError with `result.reason` if it is None."""
    if result.labels is None:
        raise RelaxbenchError(f"fit ended with the status {result.status}: {result.reason}")
    return result.labels


def get_sample_names(X: Any, sample_count: int) -> tuple[Hashable, ...]:
    """Return `X.index` if `X` is a DataFrame with a unique index, or else `range(sample_count)`."""
    has_unique_index = hasattr(X, "columns") and hasattr(X, "index") and X.index.is_unique
    return tuple(X.index.tolist() if has_unique_index else range(sample_count))


def add_sample_constraints(instance: Instance, must_link: Any, cannot_link: Any) -> Instance:
    """Return `instance` with the pairs `must_link` and `cannot_link` added.

    The pairs name the samples either by `instance.nodes` or by row position. Strings are always
    node names. If both interpretations are valid and differ, an InputError is raised.
    """
    pair_lists = [
        list(pair_source) if isinstance(pair_source, Iterator) else pair_source
        for pair_source in (must_link, cannot_link)
    ]
    if all(pairs is None for pairs in pair_lists):
        return instance
    row_indices = range(instance.n)
    pairs_by_name = _resolve_pairs(instance, pair_lists, instance.nodes)
    pairs_by_position = None
    if not any(map(_has_strings, pair_lists)):
        pairs_by_position = _resolve_pairs(instance, pair_lists, row_indices)
    if pairs_by_name is not None and pairs_by_position is not None:
        is_ambiguous = (pairs_by_name != pairs_by_position).any(axis=1)
        for source, target in pairs_by_position[is_ambiguous].tolist():
            raise InputError(
                f"the constraint ({source}, {target}) is ambiguous: as index labels and as row "
                f'positions it selects different samples; for labels, pass ("{source}", '
                f'"{target}"); for positions, replace each position i by str(X.index[i]), '
                "or for an Instance by str(X.nodes[i])"
            )
    is_by_position = pairs_by_name is None and pairs_by_position is not None
    names = row_indices if is_by_position else None
    return add_constraints(instance, pair_lists[0], pair_lists[1], names)


def _resolve_pairs(
    instance: Instance, pair_lists: Sequence[Any], names: Sequence[Hashable]
) -> np.ndarray | None:
    """Return the row indices of the pairs in `pair_lists`, or None if a name is not in `names`."""
    unconstrained_instance = replace(instance, constraints=Constraints())
    try:
        # Read as must-link pairs, so that a contradiction does not hide a valid interpretation.
        rows = [
            add_constraints(unconstrained_instance, pairs, None, names).constraints.together
            for pairs in pair_lists
        ]
    except InputError:
        return None
    return np.concatenate(rows)


def _has_strings(pairs: Any) -> bool:
    """Return whether `pairs` is a collection, and not a path, that names a sample by a string."""
    if pairs is None or isinstance(pairs, str | os.PathLike):
        return False
    try:
        rows = pairs.itertuples(index=False) if hasattr(pairs, "itertuples") else pairs
        return any(all(isinstance(name, str) for name in pair) for pair in rows)
    except TypeError:  # `add_constraints` reports the invalid pairs
        return False
