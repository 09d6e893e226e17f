"""Clusterings that users pass in, from a file or from another library.

Within this module, UNASSIGNED marks a node whose label is missing, or is scikit-learn's noise.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any
from unicodedata import normalize

import numpy as np

from relaxbench.errors import InputError
from relaxbench.io.content import Text
from relaxbench.io.edge_columns import is_index
from relaxbench.io.headings import Role, get_role, is_heading_match
from relaxbench.io.nodes import (
    UNKNOWN,
    NodeIndex,
    NodeTable,
    convert_frame_to_rows,
    has_default_index,
    normalize_cell,
    open_source,
)
from relaxbench.io.objects import get_igraph_names
from relaxbench.io.raw import format_count, quote_text
from relaxbench.io.table import (
    Column,
    Table,
    create_encoder,
    describe_columns,
    drop_missing_cells,
    is_counter,
    is_plain_number,
    is_text,
)
from relaxbench.model.arrays import Integers, Labels
from relaxbench.model.clustering import canonicalize_labels
from relaxbench.model.instance import Instance, build_node_names
from relaxbench.model.ratio import SumOfSquares
from relaxbench.option_syntax import format_option

UNASSIGNED = -1
# A column headed `label` may contain display names, and `cluster_size` contains no clusters.
_CLUSTER_HEADING = r"(.* )?(cluster|class|truth|community)( id)?"
_LABEL_HEADING = r"labels?|cluster|class|truth|community"
_PAJEK_HEADING = r"(?im)^[ \t]*\*(partition\b.*|vertices[ \t]+\d+[ \t]*)$"
_FORMAT_HINT = "write node,cluster rows, or one label per line in the order of the nodes"


def load_labels(source: Any, nodes: Sequence[Hashable], name: str = "labels") -> Labels:
    """Return the clustering of `nodes` in `source`, a path or an object.

    Each unassigned node becomes a singleton cluster. `name` identifies `source` in error messages.
    """
    return _split_unassigned_nodes(_read_labels(source, nodes, name, None))


def load_start_labels(source: Any, instance: Instance) -> Labels:
    """Return the clustering in `source` as the initial labels for `instance`.

    An unassigned node becomes a singleton cluster if the cluster limit allows it. Otherwise it is
    assigned to the nearest centroid for k-means, and raises InputError for any other objective.
    """
    name, objective = format_option("start"), instance.objective
    labels = _read_labels(source, instance.nodes, name, instance.load_options.get("encoding"))
    singleton_labels, is_assigned = _split_unassigned_nodes(labels), labels != UNASSIGNED
    max_clusters = objective.cluster_count or instance.constraints.max_clusters
    if is_assigned.all() or max_clusters is None or singleton_labels.max() < max_clusters:
        return singleton_labels
    if not isinstance(objective, SumOfSquares) or not is_assigned.any():
        node = quote_text(instance.nodes[int(is_assigned.argmin())])
        raise InputError(
            f"{name}: {node} has the label -1 or no label; with such nodes as singletons, "
            f"expected at most {max_clusters} clusters, got {singleton_labels.max() + 1}; assign "
            "those nodes"
        )
    points, masses, clusters = objective.points, objective.masses, np.unique(labels[is_assigned])
    means = (
        np.average(points[labels == cluster], 0, masses[labels == cluster]) for cluster in clusters
    )
    distances = [((points[~is_assigned] - mean) ** 2).sum(axis=1) for mean in means]
    labels[~is_assigned] = clusters[np.argmin(distances, axis=0)]
    return canonicalize_labels(labels)


def _split_unassigned_nodes(labels: Labels) -> Labels:
    return canonicalize_labels(np.where(labels == UNASSIGNED, -1 - np.arange(len(labels)), labels))


def _read_labels(source: Any, nodes: Sequence[Hashable], name: str, encoding: str | None) -> Labels:
    is_vector = type(source) is np.ndarray and source.shape == (len(nodes),)
    if is_vector and source.dtype.kind in "biu" and source.min() >= 0:
        return canonicalize_labels(source)
    node_index = NodeIndex(nodes)
    with open_source(source, name, encoding) as content:
        if isinstance(content, Text):
            body = re.sub(_PAJEK_HEADING, "", content.body, count=2)
            content = node_index.split_text(replace(content, body=body))
            if re.match(r"\s*[\[{(][^\s\])},]*[\s,]", body) and content[0][0] not in node_index:
                raise InputError(
                    f"the text {quote_text(body.lstrip())} starts with a bracket, but is not valid "
                    "JSON; save one label per line"
                )
        return (_read_table if isinstance(content, Table) else _read_object)(content, node_index)


def _encode_labels(labels: Sequence[Hashable]) -> Labels:
    """Return `labels` as codes from 0. None is UNASSIGNED, as is −1 unless the labels are ±1."""
    distinct_labels = set(labels) - {None}
    is_signed = len(distinct_labels) == 2 and distinct_labels in (
        {-1, 1},
        {"-1", "1"},
        {"-1", "+1"},
    )
    encoder, unassigned_labels = create_encoder(), {None} if is_signed else {None, -1, "-1"}
    return np.array(
        [UNASSIGNED if value in unassigned_labels else encoder[value] for value in labels], np.intp
    )


def _encode_cells(cells: list[str]) -> Labels:
    """Return `cells` as label codes. Raise InputError if NA could be a cluster name."""
    present_cells = drop_missing_cells(set(cells))
    missing_markers = [
        cell for cell in set(cells).difference(present_cells) if cell and cells.count(cell) > 1
    ]
    if missing_markers and not all(map(is_plain_number, present_cells)):
        raise InputError(
            f"the label {quote_text(min(missing_markers))} could name a cluster or mark a missing "
            "label; rename the cluster, or leave those cells empty"
        )
    keys = {
        cell: normalize_cell(normalize("NFKC", cell).replace("−", "-")) for cell in present_cells
    }
    return _encode_labels(list(map(keys.get, cells)))


def _order_by_node(labels: Labels, indices: Integers, nodes: NodeIndex) -> Labels:
    """Return `labels` sorted by their node `indices`, which must list each of `nodes` once."""
    counts = np.bincount(indices, minlength=len(nodes))
    for mask, violation in (
        (counts > 1, "is listed more than once"),
        (counts == 0, "has no label"),
    ):
        if mask.any():
            raise InputError(f"the node {quote_text(nodes.nodes[int(mask.argmax())])} {violation}")
    return labels[np.argsort(indices)]


def _has_all_nodes(names: Any, nodes: NodeIndex) -> bool:
    return len(names) == len(nodes) == len(set(map(nodes.find_node, names)) - {UNKNOWN})


def _check_label_count(label_count: int, nodes: NodeIndex, hint: str = "") -> None:
    if label_count != len(nodes):
        raise InputError(
            f"expected {format_count(len(nodes), 'label')}, one per node, got {label_count}{hint}"
        )


def _read_table(table: Table, nodes: NodeIndex) -> Labels:
    """Return the labels of `nodes` in `table`: ordered labels, node-label rows, or cluster rows."""
    if not len(table):
        raise InputError("the file contains no labels, only comments or empty rows")
    rows, n = list(table), len(nodes)
    cells = [cell for row in rows for cell in row]
    if _has_all_nodes(cells, nodes):
        if len(rows) == 1 < n and all(map(str.isdigit, cells)):
            raise InputError(
                f"the only line, {quote_text(' '.join(cells))}, could be one cluster, or a label "
                f"for each node; {_FORMAT_HINT}"
            )
        return _read_groups(rows, nodes)
    if len(rows) == 1 and len(cells) == n and (n != 2 or cells[0] not in nodes):
        return _encode_cells(cells)
    if len(cells) == len(rows):
        if not is_heading_match(_LABEL_HEADING, cells[0]) and _has_all_nodes(cells[1:], nodes):
            raise InputError(f"the file lists the nodes, but has no label column; {_FORMAT_HINT}")
        return _read_ordered_cells(cells, nodes)
    are_nodes_zero_based = is_counter(list(map(str, nodes.nodes)), 0)
    if are_nodes_zero_based and (column := _find_appended_labels(table, n)):
        return _encode_cells(column.cells)
    # R and MATLAB number the nodes 0 to n − 1 as the rows 1 to n.
    first_cells, one_based_names = {row[0] for row in rows}, build_node_names(n, 1)
    other_columns = zip(*(row[1:] for row in rows[-n:]), strict=False)
    is_one_based = (
        are_nodes_zero_based and "0" not in first_cells and first_cells.issuperset(one_based_names)
    )
    is_one_based = is_one_based and not any(_has_all_nodes(cells, nodes) for cells in other_columns)
    node_table = NodeTable.from_table(table, NodeIndex(one_based_names) if is_one_based else nodes)
    node_counts = node_table.count_nodes()
    max_count = max(node_counts.values())
    if (
        node_counts[node_table.columns[0]] == 0
        and max_count < n
        and _has_multiword_labels(table, rows)
    ):
        return _read_ordered_cells([" ".join(row) for row in rows], nodes)
    # If the id column matches no node, numeric labels may still match some node names.
    has_unknown_id_column = any(
        column.is_distinct and not count for column, count in node_counts.items()
    )
    if not max_count or (has_unknown_id_column and 2 * max_count < min(n, len(node_table.body))):
        examples = f"{quote_text(nodes.nodes[0])} to {quote_text(nodes.nodes[-1])}"
        raise InputError(f"no column lists the nodes, which are {examples}; {_FORMAT_HINT}")
    try:
        return _read_named_rows(
            node_table,
            [column for column in node_counts if node_counts[column] == max_count],
            nodes,
        )
    except InputError as error:
        if not node_table.preamble_count or len(node_table.body) >= n:
            raise
        header = table.quote_row(node_table.preamble_count - 1)
        raise InputError(f"{error} ({header}, was read as a header)") from None


def _find_appended_labels(table: Table, n: int) -> Column | None:
    """Return the label column of `table`, if it has `n` points and no id column, or else None."""
    header, pattern = table[0], f"{_CLUSTER_HEADING}|{_LABEL_HEADING}"
    matches = [index for index, heading in enumerate(header) if is_heading_match(pattern, heading)]
    if len(table) != n + 1 or len(matches) != 1:
        return None
    columns = table.skip_rows(1).build_columns(header)
    labels = columns.pop(matches[0])

    def is_id_like(column: Column) -> bool:
        if get_role(column.heading) in (Role.ID, Role.INDEX) or not column.is_numeric:
            return True
        is_integer = column.is_distinct and not column.has_fractions
        return is_integer and (len(columns) == 1 or np.ptp(column.numeric_values) + 1 == n)

    return None if any(map(is_id_like, columns)) or labels.has_fractions else labels


def _read_ordered_cells(cells: list[str], nodes: NodeIndex) -> Labels:
    """Return `cells` as the labels of `nodes`, in order, after an optional heading."""
    first_cell, *other_cells = cells
    are_other_cells_numeric = len(other_cells) > 1 and all(map(is_plain_number, other_cells))
    is_heading_candidate = (
        len(other_cells) == len(nodes)
        or are_other_cells_numeric
        or is_heading_match(_LABEL_HEADING, first_cell)
    )
    labels = (
        other_cells
        if is_heading_candidate and is_text(first_cell) and first_cell not in other_cells
        else cells
    )
    hint = ""
    if len(labels) > len(nodes):
        hint = f"; {format_option('nodes')} adds isolated nodes"
    if len(other_cells) == len(nodes) and first_cell == "0":
        hint = "; if the first 0 is the default heading of pandas, delete that line"
    _check_label_count(len(labels), nodes, hint)
    return _encode_cells(labels)


def _has_multiword_labels(table: Table, rows: list[list[str]]) -> bool:
    """Return whether each of `rows` of `table` could be a multi-word label, such as `group 1`."""
    is_space_separated = all(
        str(line).split() == row for line, row in zip(table.records, rows, strict=True)
    )
    has_repeats = len(set(map(tuple, rows))) < len(rows) or len({row[0] for row in rows}) == 1
    return is_space_separated and has_repeats and all(is_text(row[0]) for row in rows)


def _read_named_rows(table: NodeTable, node_columns: list[Column], nodes: NodeIndex) -> Labels:
    """Return the labels of `nodes` in `table`. Raise InputError if the columns are ambiguous.

    Each of `node_columns`, with each candidate label column, must yield the same clustering.
    """
    non_index_columns = [
        column
        for column in node_columns
        if not (is_index(column) or is_heading_match(_CLUSTER_HEADING, column.heading))
    ]
    candidates = []
    for column in non_index_columns or node_columns:
        indices = table.node_indices[column]
        for cells in _list_label_candidates(table, column):
            for row in np.flatnonzero(indices == UNKNOWN)[:1].tolist():
                raise InputError(
                    f"{table.body.format_row(row)} names {quote_text(column.cells[row])}, which is "
                    f"not a node; {format_option('nodes')} adds isolated nodes"
                )
            candidates.append(_order_by_node(_encode_cells(cells), indices, nodes))
    if len({_split_unassigned_nodes(labels).tobytes() for labels in candidates}) != 1:
        column_description = describe_columns(table.columns)
        raise InputError(
            f"cannot infer which column contains the clusters; {column_description}; {_FORMAT_HINT}"
        )
    return candidates[0]


def _list_label_candidates(table: NodeTable, node_column: Column) -> list[list[str]]:
    """Return the cells of each column of `table` that could label the nodes in `node_column`."""
    other_columns = [column for column in table.columns if column is not node_column]
    other_columns = [column for column in other_columns if not is_index(column)] or other_columns
    first_column, *later_columns = other_columns
    if not later_columns:
        is_measurement = first_column.has_fractions and first_column.is_distinct
        return [] if first_column.is_empty or is_measurement else [first_column.cells]
    # A multi-word label spans several columns, as in the rows `ann New York` and `bob Paris`.
    is_headerless_text = (
        node_column.index == 0 and first_column.heading is None and not first_column.has_numbers
    )
    if (
        is_headerless_text
        and not first_column.is_distinct
        and (first_column.distinct_count == 1 or "" in later_columns[-1].values)
    ):
        return [[" ".join(row[1:]) for row in table.body]]
    other_columns = [column for column in other_columns if not column.is_empty]
    cluster_columns = [
        column for column in other_columns if is_heading_match(_CLUSTER_HEADING, column.heading)
    ]
    # Exclude columns of fractions (measurements) and of distinct strings (node aliases).
    eligible_columns = [
        column
        for column in other_columns
        if not column.has_fractions and (column.has_numbers or not column.is_distinct)
    ]
    return [column.cells for column in cluster_columns or eligible_columns]


def _read_object(source: Any, nodes: NodeIndex) -> Labels:
    if hasattr(source, "as_clustering"):  # igraph's dendrogram, which stores its optimal cut
        source = source.as_clustering()
    if hasattr(source, "membership"):
        # Without `names`, vertex i maps to the node named i, or else to the node at index i.
        labels = list(source.membership)
        names = get_igraph_names(source.graph) if hasattr(source, "graph") else None
        if names is None and not _has_all_nodes(range(len(labels)), nodes):
            return _read_items(labels, nodes)
        return _read_named_items(zip(names or range(len(labels)), labels, strict=True), nodes)
    if hasattr(source, "itertuples"):
        if len(source.columns) > 1:
            return _read_table(convert_frame_to_rows(source), nodes)
        source = source.squeeze("columns")
    if hasattr(source, "loc"):
        if has_default_index(source) and not all(index in nodes for index in source.index):
            return _read_items(source.tolist(), nodes)
        if not (source.index.is_unique and source.dtype == object):
            return _read_named_items(source.items(), nodes)
        source = source.to_dict()
    if isinstance(source, Mapping):
        if len(source) == 1 and isinstance(column := next(iter(source.values())), Mapping):
            return _read_named_items(column.items(), nodes)  # a DataFrame of one column, as a dict
        if all(map(_is_collection, source.values())) and not _has_all_nodes(source, nodes):
            groups = [[node] for key in (-1, "-1") for node in source.get(key, ())]
            is_signed = {str(key) for key in source} == {"-1", "1"}
            clusters = [group for key, group in source.items() if is_signed or str(key) != "-1"]
            return _read_groups(clusters + groups * (not is_signed), nodes)
        return _read_named_items(source.items(), nodes)
    is_set_of_scalars = isinstance(source, set) and not all(map(_is_collection, source))
    if not _is_collection(source) or is_set_of_scalars:
        raise InputError(
            "expected a clustering (one label per node, a dict from nodes to labels, or a list "
            f"of node sets), got {type(source).__name__}"
        )
    return _read_items(source.tolist() if isinstance(source, np.ndarray) else list(source), nodes)


def _read_items(items: list[Any], nodes: NodeIndex) -> Labels:
    """Return the labels of `nodes` in `items`: ordered labels, clusters or node-label pairs."""
    if items and all(map(_is_collection, items)):
        groups = [list(item) for item in items]
        if len(groups) != len(nodes) or _has_all_nodes(list(chain(*groups)), nodes):
            return _read_groups(groups, nodes)
        if not isinstance(items[0], set | frozenset) and all(len(group) == 2 for group in groups):
            for pairs in (groups, [group[::-1] for group in groups]):
                if _has_all_nodes([name for name, _ in pairs], nodes):
                    return _read_named_items(pairs, nodes)
        if len(set(map(_convert_to_key, items))) == len(items):
            return _read_groups(groups, nodes)
    _check_label_count(len(items), nodes)
    return _encode_labels(list(map(_convert_to_key, items)))


def _read_named_items(items: Iterable[Any], nodes: NodeIndex) -> Labels:
    """Return the labels of `nodes` from the (name, label) pairs in `items`.

    Unknown names are ignored if every node has a label.
    """
    indices, labels, unknown_names = [], [], []
    for name, label in items:
        if (index := nodes.find_node(name)) == UNKNOWN:
            unknown_names.append(name)
        else:
            indices.append(index)
            labels.append(_convert_to_key(label))
    try:
        return _order_by_node(_encode_labels(labels), np.array(indices, np.intp), nodes)
    except InputError as error:
        error_suffix = (
            f", and {quote_text(unknown_names[0])} is not a node" if unknown_names else ""
        )
        raise InputError(f"{error}{error_suffix}") from None


def _read_groups(groups: list[Any], nodes: NodeIndex) -> Labels:
    members = [
        (cluster_number, nodes.require_node(node, f"cluster {cluster_number}"))
        for cluster_number, group in enumerate(groups, 1)
        for node in group
    ]
    labels, indices = np.array(members, np.intp).reshape(-1, 2).T
    return _order_by_node(labels, indices, nodes)


def _is_collection(item: object) -> bool:
    is_scalar = isinstance(item, str | bytes) or getattr(item, "ndim", 1) == 0
    return isinstance(item, Iterable) and not (is_scalar or isinstance(item, Mapping))


def _convert_to_key(label: Any) -> Hashable:
    """Return `label` as a key that compares by value, or None if it is missing, as NaN is."""
    if isinstance(label, set | frozenset):
        return frozenset(label)
    items = label if _is_collection(label) else ()
    if isinstance(label, Mapping) or any(
        isinstance(value, float | np.floating) and not value.is_integer() for value in items
    ):
        raise InputError(
            f"expected a single cluster label, got several values: {quote_text(label)}"
        )
    if _is_collection(label):
        return tuple(map(_convert_to_key, label))
    try:
        return label if label == label and not (isinstance(label, str) and not label) else None
    except TypeError:  # pandas.NA cannot be converted to bool
        return None
