"""Reduce raw edges or a raw matrix to one value per unordered pair, with a note on each change."""

import numpy as np

from relaxbench.errors import InputError
from relaxbench.io.options import Kind, LoadOptions, Repeats, format_options
from relaxbench.io.raw import (
    CooIndices,
    RawEdges,
    RawMatrix,
    format_count,
    format_edge,
    format_entry,
)
from relaxbench.model.arrays import (
    Integers,
    Matrix,
    Vector,
    factorize_keys,
    iter_upper_tiles,
    symmetrize_matrix,
)
from relaxbench.model.instance import build_node_names
from relaxbench.model.limits import check_edge_count
from relaxbench.model.numerals import find_decimal_scale


def combine_edges(edges: RawEdges, options: LoadOptions) -> RawMatrix:
    """Return `edges` as the upper triangle of a sparse matrix. Only modularity retains loops."""
    n, is_modularity = len(edges.nodes), options.kind == Kind.MODULARITY
    # Modularity counts every edge, as in networkx. A threshold applies to one number per pair.
    is_unthresholded_modularity = is_modularity and options.threshold is None
    repeats = options.repeats or (Repeats.SUM if is_unthresholded_modularity else edges.repeats)
    if options.directed and edges.directed is False:
        option = format_options(directed=True)
        raise InputError(f"the graph is undirected, so {option} cannot be applied; omit the option")
    is_directed = (
        (edges.directed and is_unthresholded_modularity)
        if options.directed is None
        else options.directed
    )
    should_sum_arcs = repeats == Repeats.SUM or (edges.is_multigraph and repeats is None)
    should_sum_directions = repeats == Repeats.SUM or bool(is_directed)

    weights = np.ones(len(edges.sources)) if edges.weights is None else edges.weights
    is_retained = (edges.sources != edges.targets) | is_modularity
    if (is_invalid := ~np.isfinite(weights) & is_retained).any():
        index = int(is_invalid.argmax())
        edge = format_edge(edges.nodes, edges.sources[index], edges.targets[index])
        raise InputError(f"{edge} has the weight {weights[index]}; expected a finite number")
    keys, weights = (
        (edges.sources.astype(np.int64) * n + edges.targets)[is_retained],
        weights[is_retained],
    )
    # Short decimals are added as integers, so that 0.1 + 0.2 equals 0.3.
    scale = find_decimal_scale(weights) if should_sum_directions and len(weights) else None
    arcs, weights = _merge_weights(
        keys, np.rint(weights * scale) if scale else weights, should_sum_arcs
    )
    degree_surplus = None
    if is_directed:
        out_degrees, in_degrees = (np.bincount(end, weights, n) for end in np.divmod(arcs, n))
        degree_surplus = (out_degrees - in_degrees) / (scale or 1)
    pairs, weights = _merge_weights(
        np.minimum(arcs, arcs % n * n + arcs // n), weights, should_sum_directions
    )

    notes, default_action = list(edges.notes), "merged" if edges.weights is None else "averaged"
    if loop_count := len(edges.sources) - len(keys):
        notes.append(f"{format_count(loop_count, 'loop')} dropped")
    if repeat_count := len(keys) - len(arcs):
        action = "added up" if should_sum_arcs else default_action
        notes.append(f"{format_count(repeat_count, 'repeated edge')} {action}")
    if (bidirectional_count := len(arcs) - len(pairs)) and not is_directed:
        action = "added up" if should_sum_directions else default_action
        hint = f" ({format_options(directed=True)} keeps them apart)"
        hint *= is_unthresholded_modularity and edges.directed is None
        notes.append(
            f"two directions {action} for {format_count(bidirectional_count, 'pair')}{hint}"
        )
    elif edges.directed and not is_directed:
        notes.append("directions dropped")
    are_unlisted_pairs_nan = options.kind == Kind.DISTANCE or options.threshold is not None
    return RawMatrix(
        np.append(weights / (scale or 1), np.nan if are_unlisted_pairs_nan else 0),
        edges.description,
        edges.nodes,
        notes,
        is_graph=True,
        indices=CooIndices(n, *np.divmod(pairs, n)),
        degree_surplus=degree_surplus,
        used_columns=edges.used_columns,
    )


def _merge_weights(keys: Integers, weights: Vector, is_sum: bool) -> tuple[Integers, Vector]:
    """Return the distinct `keys`, each with the sum or the mean of its `weights`."""
    distinct_keys, groups = factorize_keys(keys)
    sums = np.bincount(groups, weights, len(distinct_keys))
    return distinct_keys, sums / (1 if is_sum else np.bincount(groups))


def convert_to_arcs(raw_matrix: RawMatrix) -> RawEdges:
    """Return the square matrix `raw_matrix` as a directed graph, with one arc for each entry."""
    if raw_matrix.indices:
        (_, sources, targets), weights = raw_matrix.indices, raw_matrix.values[:-1]
    else:
        check_edge_count(int(np.count_nonzero(raw_matrix.values)))
        sources, targets = np.nonzero(raw_matrix.values)
        weights = raw_matrix.values[sources, targets]
    nodes = build_node_names(raw_matrix.n) if raw_matrix.nodes is None else raw_matrix.nodes
    return RawEdges(
        nodes, sources, targets, weights, raw_matrix.description, raw_matrix.notes, directed=True
    )


def make_symmetric(raw_matrix: RawMatrix, options: LoadOptions) -> None:
    """Symmetrize `raw_matrix` in place: fill an empty triangle, or average with the transpose.

    Raise InputError for other missing entries, or for asymmetry without `options.symmetrize`.
    """
    if raw_matrix.indices:
        _symmetrize_sparse_matrix(raw_matrix, raw_matrix.indices, options)
        return
    pair_values = raw_matrix.values
    if all(
        (pair_values[i, j] == pair_values[j, i].T).all()
        for i, j in iter_upper_tiles(len(pair_values))
    ):
        _check_finite(raw_matrix)
        return
    if np.isnan(pair_values.diagonal()).all() and len(pair_values) > 1:
        np.fill_diagonal(pair_values, 1)
        raw_matrix.notes.append("empty diagonal")
    # For n = 2, an empty triangle is a single cell, which is reported as a missing value.
    if len(pair_values) > 2:
        _mirror_triangle(raw_matrix, np.isnan(pair_values))
    _check_finite(raw_matrix)
    if not (difference := np.abs(pair_values - pair_values.T).max()):
        return
    if (is_asymmetric := _build_asymmetry_mask(pair_values, pair_values.T)).any():
        i, j = np.argwhere(is_asymmetric)[0]
        _check_asymmetry_allowed(
            raw_matrix, (i, j), (pair_values[i, j], pair_values[j, i]), options
        )
        if _mirror_triangle(raw_matrix, pair_values == 0):
            return
    raw_matrix.values = symmetrize_matrix(pair_values)
    raw_matrix.notes.append(f"asymmetry of up to {difference:.2g} averaged out")


def _symmetrize_sparse_matrix(
    raw_matrix: RawMatrix, indices: CooIndices, options: LoadOptions
) -> None:
    """Symmetrize the sparse `raw_matrix` with `indices`, and retain only its upper triangle."""
    _check_finite(raw_matrix)
    n, rows, columns = indices
    keys = np.minimum(rows, columns).astype(np.int64) * n + np.maximum(rows, columns)
    pairs, groups = factorize_keys(keys)
    triangle_masks = rows <= columns, rows >= columns
    upper_values, lower_values = (
        np.bincount(groups[mask], raw_matrix.values[:-1][mask], len(pairs))
        for mask in triangle_masks
    )
    raw_matrix.indices = _, pair_rows, pair_columns = CooIndices(n, *np.divmod(pairs, n))
    if is_distance := options.kind == Kind.DISTANCE:  # an unstored entry is unknown, and not 0
        has_upper, has_lower = (
            np.bincount(groups[mask], None, len(pairs)) > 0 for mask in triangle_masks
        )
        upper_values, lower_values = (
            np.where(has_upper, upper_values, lower_values),
            np.where(has_lower, lower_values, upper_values),
        )
        if unidirectional_count := int(np.count_nonzero(has_upper != has_lower)):
            raw_matrix.notes.append(
                f"{format_count(unidirectional_count, 'distance')} given in one direction"
            )
    if (is_asymmetric := _build_asymmetry_mask(upper_values, lower_values)).any():
        index = is_asymmetric.argmax()
        _check_asymmetry_allowed(
            raw_matrix,
            (pair_rows[index], pair_columns[index]),
            (upper_values[index], lower_values[index]),
            options,
        )
        for name, stored_values, opposite_values in (
            ("upper", upper_values, lower_values),
            ("lower", lower_values, upper_values),
        ):
            if not is_distance and not opposite_values[pair_rows != pair_columns].any():
                upper_values = lower_values = stored_values
                raw_matrix.notes.append(f"{name} triangle mirrored")
    if difference := np.abs(upper_values - lower_values).max(initial=0):
        raw_matrix.notes.append(f"asymmetry of up to {difference:.2g} averaged out")
    raw_matrix.values = np.append((upper_values + lower_values) / 2, np.nan if is_distance else 0)


def _build_asymmetry_mask(values: Matrix, mirrored_values: Matrix) -> Matrix:
    magnitudes = np.abs(values), np.abs(mirrored_values)
    scale = min(1.0, max(magnitude.max(initial=0) for magnitude in magnitudes))
    return np.abs(values - mirrored_values) > 1e-5 * np.minimum(*magnitudes) + 1.5e-6 * scale


def _check_asymmetry_allowed(
    raw_matrix: RawMatrix, entry: tuple[int, int], values: tuple[float, float], options: LoadOptions
) -> None:
    """Raise InputError about the asymmetric `entry`, unless `options.symmetrize` is set."""
    if not options.symmetrize:
        location, mirrored_location = (
            format_entry(*entry, raw_matrix.nodes),
            format_entry(*entry[::-1], raw_matrix.nodes),
        )
        hint = f"; {format_options(directed=True)} reads a directed graph"
        raise InputError(
            f"the matrix is not symmetric: {location} is {values[0]:.8g} but {mirrored_location} "
            f"is {values[1]:.8g}; {format_options(symmetrize=True)} averages the entries, or "
            "mirrors a triangle if the other is all "
            f"zeros{hint * (options.kind == Kind.MODULARITY)}"
        )


def _mirror_triangle(raw_matrix: RawMatrix, is_empty: Matrix) -> bool:
    """Fill the triangle of `raw_matrix` that `is_empty` masks; return False if there is none."""
    is_lower = np.tri(len(is_empty), k=-1, dtype=bool)
    for mask, stored_triangle in ((is_lower, "upper"), (is_lower.T, "lower")):
        if is_empty[mask].all():
            raw_matrix.values[mask] = raw_matrix.values.T[mask]
            raw_matrix.notes.append(f"{stored_triangle} triangle mirrored")
            return True
    return False


def _check_finite(raw_matrix: RawMatrix) -> None:
    if (is_invalid := ~np.isfinite(raw_matrix.values)).any():
        location, value = raw_matrix.find_entry(is_invalid)
        if not np.isnan(value):
            raise InputError(f"{location} is infinite; expected a finite number")
        is_diagonal = not raw_matrix.indices and is_invalid.argmax() % (raw_matrix.n + 1) == 0
        hint = "; an unobserved pair must have the affinity 1/2, or the signed weight 0"
        raise InputError(f"{location} is empty or NaN{'' if is_diagonal else hint}")
