"""The [[instances]] tables of a suite."""

import glob
import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from relaxbench.errors import InputError
from relaxbench.instances import GENERATORS
from relaxbench.instances.spec import Spec
from relaxbench.io.options import INTERPRETATION_OPTIONS, LoadOptions
from relaxbench.runner.cell import InputFile, Source
from relaxbench.runner.known_values import CLUSTER_COUNT_OPTIONS
from relaxbench.runner.schema import (
    LOAD_KEYS,
    GeneratedInstances,
    InstanceFiles,
    Instances,
    check_cell_count,
    expand_grid,
)


class SuiteInstance(NamedTuple):
    """An instance, the family that it is reported under, and the seed of its cells."""

    family: str
    source: Source
    seed: int


def list_suite_instances(
    table: Mapping[str, Any], seeds: list[int], directory: Path, max_nodes: int
) -> list[SuiteInstance]:
    """Return the instances of the [[instances]] `table`, each with at most `max_nodes` nodes.

    `seeds` applies unless `table` sets seeds. Paths are relative to `directory`.
    """
    if "generator" in table:
        return list(
            _iter_generated_instances(
                GeneratedInstances.from_table(table), seeds, directory, max_nodes
            )
        )
    return list(_iter_file_instances(InstanceFiles.from_table(table), seeds, directory))


def _iter_generated_instances(
    table: GeneratedInstances, seeds: list[int], directory: Path, max_nodes: int
) -> Iterator[SuiteInstance]:
    generator_name, seeds = str(table.generator), table.seeds or seeds
    grid_points = list(
        expand_grid({**table.get_specified_values("files"), **(table.model_extra or {})})
    )
    check_cell_count(len(grid_points) * len(seeds))
    for grid_point in grid_points:
        declared_parameters = GENERATORS[generator_name].parameters
        requested_options = {
            key: grid_point.pop(key)
            for key in INTERPRETATION_OPTIONS
            if key in grid_point and key not in declared_parameters
        }
        files = _hash_parameter_files(
            generator_name, grid_point, directory
        ) | _hash_auxiliary_files(table, directory)
        load_options = _validate_options(requested_options)
        for seed in seeds:
            spec = Spec.from_parameters(generator_name, {"seed": seed, **grid_point}, max_nodes)
            parameters = spec.parameters | load_options
            source = Source(
                _format_source_name(spec, load_options | _get_constraint_files(table)),
                generator_name,
                spec.specified_parameters,
                parameters,
                files,
                load_options,
            )
            yield SuiteInstance(table.family or generator_name, source, seed)


def _iter_file_instances(table: Any, seeds: list[int], directory: Path) -> Iterator[SuiteInstance]:
    if not table.files:
        raise InputError("missing key: expected `generator` or `files`")
    options, seeds = table.get_specified_values(*LOAD_KEYS), table.seeds or seeds
    auxiliary_files = _hash_auxiliary_files(table, directory)
    grid_axes = {
        key: options[key]
        for key in INTERPRETATION_OPTIONS
        if isinstance(options.get(key), list) or (key in CLUSTER_COUNT_OPTIONS and key in options)
    }
    option_sets = [_validate_options(options | grid_point) for grid_point in expand_grid(grid_axes)]
    for pattern in table.files:
        paths = _find_matching_files(pattern, directory)
        if not (paths or table.optional):
            raise InputError(f"no file matches {pattern!r} in {directory}")
        check_cell_count(len(paths) * len(option_sets) * len(seeds))
        for path in paths:
            files = {"": _hash_file(path), **auxiliary_files}
            for option_set in option_sets:
                varied_options = {
                    key: option_set[key] for key in grid_axes
                } | _get_constraint_files(table)
                source = Source(
                    _format_source_name(path.name, varied_options),
                    None,
                    option_set,
                    varied_options,
                    files,
                )
                for seed in seeds:
                    yield SuiteInstance(table.family or path.parent.name, source, seed)


def _get_constraint_files(table: Instances) -> dict[str, Any]:
    return dict(table.get_specified_values("must_link", "cannot_link"))


def _validate_options(options: Mapping[str, Any]) -> dict[str, Any]:
    load_options = LoadOptions(**options)
    return {key: getattr(load_options, key) for key in options}


def _format_source_name(source: object, options: Mapping[str, Any]) -> str:
    """Return the name of `source`, followed by any `options` as "(key=value, ...)"."""
    assignments = ", ".join(f"{key}={value}" for key, value in options.items())
    return f"{source} ({assignments})" if assignments else str(source)


def _find_matching_files(pattern: str, directory: Path) -> list[Path]:
    literal_path = directory / Path(pattern).expanduser()
    matching_names = glob.glob(str(Path(pattern).expanduser()), root_dir=directory, recursive=True)  # noqa: PTH207
    paths = (
        [literal_path]
        if literal_path.is_file()
        else [directory / name for name in sorted(matching_names)]
    )
    return [path.absolute() for path in paths if path.is_file()]


def _hash_auxiliary_files(table: Instances, directory: Path) -> dict[str, InputFile]:
    """Return the node and constraint files of `table`, relative to `directory`, by key."""
    names = {key: getattr(table, key, None) for key in ("nodes", "must_link", "cannot_link")}
    return {key: _hash_file((directory / name).absolute()) for key, name in names.items() if name}


def _hash_parameter_files(
    generator: str, grid_point: Mapping[str, Any], directory: Path
) -> dict[str, InputFile]:
    names = (name for name in GENERATORS[generator].file_parameters if name in grid_point)
    return {name: _hash_file((directory / str(grid_point[name])).absolute()) for name in names}


def _hash_file(path: Path) -> InputFile:
    return InputFile(str(path), compute_file_digest(path))


def compute_file_digest(path: Path) -> str:
    """Return the SHA-256 digest of the file at `path`, in hexadecimal."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
