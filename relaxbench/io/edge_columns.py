"""Identification of the endpoint, weight and sign columns of an edge list.

Each step filters the columns by their values. Unless exactly one candidate remains, the step
raises an InputError that suggests a value for the option `columns`.
"""

import re
from collections.abc import Sequence
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from relaxbench.errors import InputError
from relaxbench.io.headings import (
    MAGNITUDE_HEADING,
    NODE_HEADING,
    NUMERIC_ROLES,
    WEIGHT_PRECEDENCE,
    Role,
    get_role,
    is_heading_match,
    is_heading_pair,
    is_negative_word,
    map_sign_words,
    split_heading,
)
from relaxbench.io.options import format_options
from relaxbench.io.table import (
    Column,
    describe_columns,
    format_column_names,
    is_date,
    select_columns,
)

type ColumnPair = tuple[Column, Column]

# Numbers in unsupported notations, such as tensor(0.5), [0.5], 0.5** or 3/4.
_WRAPPED_NUMBER = re.compile(r"(\w+\(|\[)[-+\d.e]+[])]|-?[\d.]+\*+|\d+/\d+")
# Years, and seconds or milliseconds since 1970.
_TIMESTAMP_RANGES = ((1900, 2100), (5e8, 2e9), (1e12, 2e12))
_MIN_EDGE_ID_COUNT = 4


class EdgeColumns(NamedTuple):
    """The columns of an edge list. If `sign` is set, an edge's weight is `weight` * `sign`."""

    source: Column
    target: Column
    weight: Column | None = None
    sign: Column | None = None


def select_edge_columns(columns: list[Column], names: Sequence[str]) -> EdgeColumns:
    """Return the columns that `names`, the value of the option `columns`, select."""
    selected_columns = select_columns(columns, names, "columns", prefer_numbers=True)
    if len(selected_columns) not in (2, 3, 4):
        example = format_options(columns=["from", "to", "weight"])
        raise InputError(
            f"{format_options(columns=None)} must list two columns of nodes, an optional weight "
            f"and an optional sign, as in {example}; got {len(selected_columns)} entries"
        )
    for sign_column in selected_columns[3:]:
        if sign_by_word := map_sign_words(sign_column.text_values):
            is_valid = has_negatives(sign_column) or not any(map(is_negative_word, sign_by_word))
        else:
            is_valid = not sign_column.text_values and set(
                np.nan_to_num(sign_column.numeric_values)
            ) <= {
                -1,
                0,
                1,
            }
        if not is_valid:
            raise InputError(
                f"column {sign_column} is specified as the sign, but contains values other than "
                "1, -1, 0 and sign words such as ally and enemy"
            )
    return EdgeColumns(*selected_columns)


def has_node_values(column: Column) -> bool:
    """Return whether `column` contains names or nonnegative integers."""
    if column.text_values or column.is_empty:
        return not column.is_empty
    return not column.has_fractions and not has_negatives(column)


def has_negatives(column: Column) -> bool:
    if sign_by_word := _get_sign_words(column):
        return min(sign_by_word.values()) < 0
    numeric_values = column.data if column.categories is None else column.numeric_values
    return column.has_numbers and bool((numeric_values < 0).any())


def _get_sign_words(column: Column) -> dict[str, float] | None:
    return None if column.has_numbers else map_sign_words(column.text_values)


def is_index(column: Column) -> bool:
    """Return whether `column` has an index heading and contains distinct integers."""
    has_index_heading = get_role(column.heading) is Role.INDEX or is_heading_match(
        ".* index", column.heading
    )
    return has_index_heading and _has_distinct_integers(column)


def _has_distinct_integers(column: Column) -> bool:
    return (
        column.is_numeric
        and not (column.text_values or column.has_fractions)
        and column.is_distinct
    )


def is_time(column: Column) -> bool:
    has_dates = (
        bool(column.text_values)
        and not column.has_numbers
        and all(map(is_date, column.text_values))
    )
    return has_dates or get_role(column.heading) is Role.TIME


def _has_timestamps(column: Column) -> bool:
    if column.text_values or column.is_empty:
        return False
    numeric_values = column.data if column.categories is None else column.numeric_values
    min_value, max_value = np.nanmin(numeric_values), np.nanmax(numeric_values)
    is_fractional_year = max_value < 2100 and column.has_fractions
    return not is_fractional_year and any(
        start <= min_value <= max_value < end for start, end in _TIMESTAMP_RANGES
    )


def _is_time_like(column: Column) -> bool:
    return get_role(column.heading) is Role.UNKNOWN and _has_timestamps(column)


def is_metadata(column: Column) -> bool:
    """Return whether `column` contains row numbers, identifiers, flags or times."""
    role = get_role(column.heading)
    is_counter = column.index == 0 and role is Role.UNKNOWN and column.is_row_counter
    return is_index(column) or is_time(column) or role in (Role.ID, Role.FLAG) or is_counter


def _has_weight_values(column: Column) -> bool:
    """Return whether `column` contains signed numbers, affinities or a _WRAPPED_NUMBER."""
    if any(map(_WRAPPED_NUMBER.fullmatch, column.text_values)):
        return True
    if not column.is_numeric or column.is_row_counter:
        return False
    min_value = np.nanmin(column.numeric_values, initial=np.inf)
    max_value = np.nanmax(column.numeric_values, initial=-np.inf)
    return bool(
        min_value < max_value and (min_value < 0 or (max_value <= 1 and not column.text_values))
    )


def find_paired_columns(columns: Sequence[Column]) -> list[ColumnPair]:
    """Return the pairs of `columns` with paired headings, such as `left_id` and `right_id`.

    A column that occurs in several pairs, as in the sequence V0, V1, V2, is excluded.
    """
    columns_with_heading = [
        column for column in columns if column.heading and has_node_values(column)
    ]
    pairs = [
        (column, other_column)
        for column, other_column in permutations(columns_with_heading, 2)
        if is_heading_pair(column.heading, other_column.heading)
    ]
    paired_columns = [column for pair in pairs for column in pair]
    return [
        (column, other_column)
        for column, other_column in pairs
        if paired_columns.count(column) == paired_columns.count(other_column) == 1
    ]


def is_node_attribute(pair: ColumnPair, endpoints: ColumnPair) -> bool:
    """Return whether each node in `endpoints` has a single value in the two columns `pair`."""
    value_by_node: dict[str, str] = {}
    return all(
        value_by_node.setdefault(endpoint.values[node], column.values[code]) == column.values[code]
        for endpoint, column in zip(endpoints, pair, strict=True)
        for node, code in set(zip(endpoint.codes.tolist(), column.codes.tolist(), strict=True))
    )


def build_columns_error(
    reason: str, columns: list[Column], example: Sequence[Column | None], condition: str = ""
) -> InputError:
    """Return an error that states `reason`, lists `columns`, and suggests selecting `example`."""
    names = format_column_names([column for column in example if column], columns)
    roles = (
        "the two nodes, any weight and its sign" if names[3:] else "the two nodes and any weight"
    )
    hint = f"{condition}specify {roles}, as in {format_options(columns=names)}"
    return InputError(f"{reason}; {describe_columns(columns)}; {hint}")


def _build_endpoints_error(reason: str, columns: list[Column], pair: ColumnPair) -> InputError:
    """Return an error that states `reason` and suggests `pair` as the endpoints among `columns`.

    The suggestion includes a weight column, since omitting it would discard the weights.
    """
    weight_columns = [column for column in columns if get_role(column.heading) in NUMERIC_ROLES]
    candidates = weight_columns or [
        column for column in columns if column.is_numeric and _has_weight_values(column)
    ]
    weight = _select_weight_column([column for column in candidates if column not in pair])
    return build_columns_error(reason, columns, (*pair, weight))


def find_endpoints(columns: list[Column]) -> ColumnPair:
    """Return the two node columns among `columns`, inferred from headings or else from values."""
    # Words such as yes and no can be the names of nodes only in the first two columns.
    eligible_columns = [
        column
        for column in columns
        if has_node_values(column) and not (column.index > 1 and _get_sign_words(column))
    ]
    non_metadata_columns = [
        column
        for column in eligible_columns
        if not (is_time(column) or is_index(column) or get_role(column.heading) in NUMERIC_ROLES)
    ]
    candidates = non_metadata_columns if len(non_metadata_columns) >= 2 else eligible_columns
    pairs = _find_endpoints_by_heading(columns, candidates)
    if len(pairs) > 1:
        first_pair = min(pairs, key=lambda pair: pair[0].index)
        reason = "more than one pair of columns could be the nodes"
        raise _build_endpoints_error(reason, columns, first_pair)
    return pairs[0] if pairs else _find_endpoints_by_value(columns, candidates)


def _find_endpoints_by_heading(columns: list[Column], candidates: list[Column]) -> list[ColumnPair]:
    """Return the pair of `columns` that headings indicate, then alternatives in `candidates`."""
    sources = [column for column in columns if get_role(column.heading) is Role.SOURCE]
    targets = [column for column in columns if get_role(column.heading) is Role.TARGET]
    if len(sources) == len(targets) == 1:
        # These headings are ambiguous: `from` and `to` may be timestamps, and `target` a label.
        pair = sources[0], targets[0]
        other_pairs = _find_overlapping_pairs(
            [column for column in candidates if column not in pair]
        )
        if not other_pairs or all(is_time(column) or _has_timestamps(column) for column in pair):
            return [pair, *other_pairs]
        has_common_nodes = pair[0].has_common_values(pair[1])
        return [
            pair,
            *(
                other_pair
                for other_pair in other_pairs
                if other_pair[0].index < pair[0].index and not has_common_nodes
            ),
        ]
    if columns[0].heading == columns[1].heading == "":  # a two-level pandas MultiIndex
        return [(columns[0], columns[1])]
    pairs = [
        other_pair
        for other_pair in find_paired_columns(columns)
        if get_role(other_pair[0].heading) not in NUMERIC_ROLES
    ]
    if len(id_pairs := [pair for pair in pairs if "id" in split_heading(pair[0].heading)]) == 1:
        return id_pairs
    if pairs:
        return pairs + _find_overlapping_pairs(
            [column for column in candidates if column not in pairs[0]]
        )
    # Fall back to id or node headings, such as `id` and `match_id`, or `user` and `friend`.
    named_columns = [
        column
        for column in candidates
        if get_role(column.heading) is Role.ID or is_heading_match(NODE_HEADING, column.heading)
    ]
    if len(named_columns) > 2 or len(candidates) > 2:
        named_columns = [column for column in named_columns if not column.is_row_counter]
    return _find_overlapping_pairs(named_columns) if len(named_columns) == 2 else []


def _find_endpoints_by_value(columns: list[Column], candidates: list[Column]) -> ColumnPair:
    if len(candidates) < 2:
        raise build_columns_error(
            "fewer than two columns contain names or integers", columns, columns[:2]
        )
    text_columns = [column for column in candidates if not column.is_numeric]
    if len(overlapping_pairs := _find_overlapping_pairs(text_columns)) > 1:
        reason = "more than two columns contain nodes (convert an adjacency list to an edge list)"
        raise build_columns_error(reason, columns, overlapping_pairs[0])
    if overlapping_pairs:
        return overlapping_pairs[0]
    source, target, *other_columns = candidates
    is_row_id = other_columns and get_role(source.heading) is Role.ID and source.is_row_counter
    if is_row_id and _find_overlapping_pairs(candidates[:3]) == [(target, other_columns[0])]:
        source, target, *other_columns = target, *other_columns
    if _is_index_like(source, target, other_columns):
        reason = f"column {source} could contain row numbers or node names"
        raise _build_endpoints_error(reason, columns, (source, target))
    if not _is_conventional_layout(source, target, other_columns, columns):
        example = (text_columns[0], text_columns[1]) if len(text_columns) > 1 else (source, target)
        raise _build_endpoints_error(
            "cannot infer which two columns contain the nodes", columns, example
        )
    return source, target


def _is_index_like(source: Column, target: Column, other_columns: list[Column]) -> bool:
    """Return whether `source` could be a row index, given `target` and `other_columns`.

    True for the rows 0,4,7 and 1,7,2. False for a path, such as the rows 0,1,7 and 1,2,2.
    """
    if is_index(source) and not source.has_common_values(target):
        return True
    if (
        not other_columns
        or not source.is_row_counter
        or len(source.data) < 2
        or _is_time_like(other_columns[0])
    ):
        return False
    is_path = target.values[:-1] == source.values[1:]
    return not is_path and not set(other_columns[0].present_values) <= {"0", "1"}


def _is_conventional_layout(
    source: Column, target: Column, other_columns: list[Column], columns: list[Column]
) -> bool:
    """Return whether `columns` have the conventional order: `source`, `target`, then a weight."""
    are_endpoints_first = all(
        is_metadata(column) for column in columns[: target.index] if column is not source
    )
    if not other_columns:
        return are_endpoints_first or source.has_common_values(target)
    is_source_timestamp = _is_time_like(source) and not _is_time_like(target)
    if is_source_timestamp or not all(column.is_numeric for column in other_columns):
        return are_endpoints_first and source.has_common_values(target)
    if source.heading is None or not (source.is_numeric or target.is_numeric):
        return are_endpoints_first
    # `other_columns[0]` is the weight only if it is the only numeric column after `target`.
    later_columns = [
        column
        for column in columns[target.index + 1 :]
        if column.has_numbers and not is_time(column)
    ]
    is_only_weight = (
        later_columns == other_columns[:1] and get_role(other_columns[0].heading) is not Role.ID
    )
    return are_endpoints_first and is_only_weight and source.has_common_values(target)


def _find_overlapping_pairs(columns: list[Column]) -> list[ColumnPair]:
    return [
        (column, other_column)
        for column, other_column in combinations(columns, 2)
        if column.has_common_values(other_column)
    ]


def find_weight(columns: list[Column], endpoints: ColumnPair) -> EdgeColumns:
    """Return `endpoints` with the weight and the sign among the other `columns`."""
    other_columns = [
        column for column in columns if column not in endpoints and not column.is_empty
    ]
    for pair in find_paired_columns(other_columns):
        has_only_text = not any(column.is_numeric or _get_sign_words(column) for column in pair)
        if has_only_text or is_node_attribute(pair, endpoints):
            other_columns = [column for column in other_columns if column not in pair]
    candidates = _list_weight_candidates(
        [column for column in other_columns if not is_metadata(column)]
    )
    unsigned_columns = [
        column for column in candidates if column.is_numeric and not has_negatives(column)
    ]
    magnitude_columns = [
        column for column in unsigned_columns if is_heading_match(MAGNITUDE_HEADING, column.heading)
    ]
    weight = _select_weight_column(
        [column for column in candidates if column not in magnitude_columns]
    )
    has_magnitude = len(magnitude_columns) == 1 and weight and _is_sign(weight)
    weight = magnitude_columns[0] if has_magnitude else _select_weight_column(candidates)
    if candidates and weight is None:
        # The example includes the sign column, without which all weights would be positive.
        sign_columns = list(filter(_is_sign, candidates))
        example = (
            (unsigned_columns[0], sign_columns[0])
            if unsigned_columns and sign_columns
            else candidates[:1]
        )
        reason = "more than one column could be the weight"
        raise build_columns_error(reason, columns, (*endpoints, *example))
    if weight and _is_edge_id_like(weight):
        reason = f"column {weight} could be the weight or an edge id"
        raise build_columns_error(reason, columns, endpoints)
    other_columns = [
        column for column in other_columns if column is not weight and not is_index(column)
    ]
    edge_columns = EdgeColumns(*endpoints, weight)
    if weight is None and (column := next(filter(_has_weight_values, other_columns), None)):
        raise _build_role_error(column, "could be the weight", columns, edge_columns)
    sign_columns = list(filter(_is_sign_like, other_columns))
    if not sign_columns or (weight and has_negatives(weight)):
        return edge_columns
    if weight and len(sign_columns) == 1 and _is_sign(sign_columns[0]):
        return edge_columns._replace(sign=sign_columns[0])
    raise _build_role_error(sign_columns[0], "could contain the edge signs", columns, edge_columns)


def _list_weight_candidates(columns: list[Column]) -> list[Column]:
    candidates = [
        column
        for column in columns
        if column.is_numeric or _get_sign_words(column) or get_role(column.heading) in NUMERIC_ROLES
    ]
    non_time_columns = [column for column in candidates if not _is_time_like(column)]
    return non_time_columns or candidates or [column for column in columns if column.has_numbers]


def _select_weight_column(candidates: list[Column]) -> Column | None:
    """Return the column in `candidates` that ranks first in WEIGHT_PRECEDENCE, or None if tied."""
    groups = (
        [column for column in candidates if get_role(column.heading) in roles]
        for roles in WEIGHT_PRECEDENCE
    )
    preferred_columns = next(filter(None, groups), candidates)
    return preferred_columns[0] if len(preferred_columns) == 1 else None


def _is_edge_id_like(column: Column) -> bool:
    """Return whether `column` contains distinct integers that are consecutive or headed as ids."""
    if (
        not column.heading
        or get_role(column.heading) is not Role.UNKNOWN
        or not _has_distinct_integers(column)
    ):
        return False
    is_consecutive = np.ptp(column.numeric_values) + 1 == len(column.data) >= _MIN_EDGE_ID_COUNT
    return is_consecutive or column.heading.lower().endswith(("id", "idx"))


def _is_sign_like(column: Column) -> bool:
    """Return whether `column` has negative numbers, negative sign words, or two categories."""
    if is_metadata(column):
        return False
    if has_negatives(column) or get_role(column.heading) is Role.SIGN:
        return column.present_values not in (["1"], ["+1"], ["+"])
    words = {cell.lower() for cell in column.text_values}
    if column.is_numeric or words <= {"directed", "undirected", "mixed"}:  # Gephi's Type column
        return False
    return any(map(is_negative_word, words)) or (len(words) == 2 and not column.is_distinct)


def _is_sign(column: Column) -> bool:
    has_unit_magnitudes = (
        get_role(column.heading) is Role.SIGN and (np.abs(column.numeric_values) == 1).all()
    )
    return has_negatives(column) and bool(_get_sign_words(column) or has_unit_magnitudes)


def _build_role_error(
    column: Column, role_description: str, columns: list[Column], edge_columns: EdgeColumns
) -> InputError:
    """Return an error that `column` has an ambiguous role, described by `role_description`.

    The error suggests the endpoints in `edge_columns`, with `column` as the weight if it is
    parsable.
    """
    if column.is_numeric or _get_sign_words(column):
        return build_columns_error(
            f"column {column} {role_description}", columns, (*edge_columns[:2], column)
        )
    reason = f"column {column} {role_description} (if so, convert its values to plain numbers)"
    return build_columns_error(reason, columns, edge_columns, condition="if not, ")
