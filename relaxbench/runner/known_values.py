"""Published objective values for instance files, and the rows that contradict them."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from relaxbench.errors import InputError, prefix_errors
from relaxbench.io.content import decode_text, read_bytes
from relaxbench.io.delimited import read_table
from relaxbench.model.instance import Measure
from relaxbench.options import Option
from relaxbench.runner.cell import Row, Source

# A value with three or more decimal places is assumed to be rounded.
_ROUNDED_DECIMALS = re.compile(r"[.,]([0-9]{3,})$")
# A column with one of these names distinguishes several values for one file.
CLUSTER_COUNT_OPTIONS = ("clusters", "max_clusters")


class KnownValue(TypedDict):
    """A published value. `rounding` is the error that its number of decimal places allows."""

    best_known: float
    proven: bool
    reference_seconds: float | None
    published_bound: NotRequired[float | None]
    rounding: NotRequired[float]


def read_known_values(path: Path) -> dict[tuple[str, str], KnownValue]:
    """Return the values in the CSV file `path`, by file name and cluster count ("clusters=3").

    A row with an empty `best_known` is skipped.
    """
    with prefix_errors(path):
        table = read_table(decode_text(read_bytes(path)))
        header, known_values = [name.lower() for name in table[0]], {}
        if missing_columns := {"file", "best_known"} - set(header):
            raise InputError(f"the header is missing the columns {sorted(missing_columns)}")
        for row_index in range(1, len(table)):
            cells = dict(zip(header, [*table[row_index], *[""] * len(header)], strict=False))
            best_known, seconds, bound = (
                table.parse_cell(row_index, header.index(name), cells[name])
                if name in cells
                else math.nan
                for name in ("best_known", "reference_seconds", "published_bound")
            )
            with prefix_errors(table.format_row(row_index)):
                is_proven = Option(bool).parse_value("proven", cells.get("proven") or "no")
                if not cells["file"]:
                    raise InputError("the column 'file' is empty; expected an instance's file name")
                if is_proven and math.isnan(best_known):
                    raise InputError("proven is true, but best_known is empty; expected a number")
            if math.isnan(best_known):
                continue
            known_values[cells["file"].replace("\\", "/"), _format_cluster_count(cells)] = (
                KnownValue(
                    best_known=best_known,
                    proven=is_proven,
                    reference_seconds=None if math.isnan(seconds) else seconds,
                    published_bound=None if math.isnan(bound) else bound,
                    rounding=_infer_rounding_error(cells),
                )
            )
        return known_values


def _infer_rounding_error(cells: Mapping[str, str]) -> float:
    if cells.get("clusters"):  # published values for a fixed cluster count are rounded
        with suppress(ArithmeticError):
            return 10.0 ** int(Decimal(cells["best_known"]).as_tuple().exponent)
    decimals = _ROUNDED_DECIMALS.search(cells["best_known"])
    return 0.5 * 10.0 ** -len(decimals[1]) if decimals else 0.0


def _format_cluster_count(options: Mapping[str, Any]) -> str:
    """Return the cluster count in `options` as "clusters=3", or "" if there is none."""
    return "".join(f"{name}={options[name]}" for name in CLUSTER_COUNT_OPTIONS if options.get(name))


def match_known_values(path: Path, sources: Iterable[Source]) -> dict[str, KnownValue]:
    """Return the values in the CSV file `path` that apply to `sources`, by instance name.

    A listed file matches by its path relative to `path`, or else by a unique file name.
    """
    entry_by_path, entries_by_name = {}, defaultdict(list)
    for (name, cluster_count), entry in read_known_values(path).items():
        entry_by_path[(path.parent / name).resolve(), cluster_count] = entry
        entries_by_name[name.rpartition("/")[2], cluster_count].append(entry)
    matches = {}
    for source in sources:
        # Skip generated sources and grids of load options, which have no single known value.
        if source.generator or source.parameters.keys() - set(CLUSTER_COUNT_OPTIONS):
            continue
        cluster_count = _format_cluster_count(source.parameters)
        file_name = source.name.partition(" (")[0] if cluster_count else source.name
        if exact_match := entry_by_path.get((Path(source.files[""].path).resolve(), cluster_count)):
            matches[source.name] = exact_match
        elif len(candidates := entries_by_name[file_name, cluster_count]) == 1:
            matches[source.name] = candidates[0]
    if not matches:
        raise InputError(f"known_values: no row of {path.name} matches an instance file")
    return matches


def get_tolerance(entry: KnownValue) -> float:
    """Return the absolute tolerance for comparing a score with the known value `entry`."""
    return max(1e-9 * max(1, abs(entry["best_known"])), entry.get("rounding", 0.0))


def is_better_than_known(row: Row, entry: KnownValue) -> bool:
    """Return whether the score in `row` improves on `entry` by more than its tolerance."""
    if (score := row.columns["score"]) is None:
        return False
    improvement = Measure(row.columns["measure"]).sense * (entry["best_known"] - score)
    return bool(improvement > get_tolerance(entry))


def find_contradictions(rows: Iterable[Row], known_values: Mapping[str, KnownValue]) -> list[str]:
    """Return a message for each of `rows` that contradicts its entry in `known_values`.

    A bound must not exclude the best known value, and a score must not improve on a proven optimum.
    """
    messages = []
    for row in rows:
        columns = row.columns
        if (entry := known_values.get(columns["instance"])) is None or columns["score"] is None:
            continue
        best_known, bound = entry["best_known"], columns["score_bound"]
        sense = Measure(columns["measure"]).sense
        prefix = f"{columns['instance']}, {columns['relaxation'] or columns['rounding']}"
        known_value_text = (
            f"the {'proven optimum' if entry['proven'] else 'best known value'} {best_known:g}"
        )
        if bound is not None and sense * (bound - best_known) > get_tolerance(entry):
            messages.append(f"{prefix}: the bound {bound:.10g} excludes {known_value_text}")
        elif entry["proven"] and is_better_than_known(row, entry):
            messages.append(
                f"{prefix}: the score {columns['score']:.10g} improves on {known_value_text}"
            )
    return messages
