"""Validate that no output path overwrites an input, another output or an unrelated file.

The Python functions and the commands call `validate_outputs` before their work starts. The writers
call `validate_target` again, because a file can be created between the two checks.
"""

import os
import stat
from collections.abc import Hashable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from relaxbench.errors import InputError
from relaxbench.io.output_formats import OutputFormat
from relaxbench.option_syntax import format_option
from relaxbench.registry import list_plugins

_STANDARD_DESCRIPTORS = {1: "standard output", 2: "standard error"}


class Output(NamedTuple):
    """A file to write: the option that names it, its path or None if unset, and its format."""

    option: str
    path: Path | None
    format: OutputFormat


def validate_outputs(outputs: Iterable[Output], inputs: Iterable[object] = ()) -> None:
    """Raise InputError unless each of `outputs` can be written without loss of data.

    Parameters
    ----------
    outputs
        All outputs of one call.
    inputs
        The call's input arguments. Those that are not paths of existing files are ignored. The
        files of loaded plug-ins are always inputs.
    """
    targets = [(option, path, format) for option, path, format in outputs if path is not None]
    description_by_file_id = _identify_inputs(inputs) if targets else {}
    for option, path, _ in targets:
        file_id = _get_file_id(path)
        if file_id in description_by_file_id and not is_special_file(path):
            raise InputError(
                f"{format_option(option)} {path} is also {description_by_file_id[file_id]}, which "
                "would be overwritten; choose another path"
            )
        description_by_file_id[file_id] = f"the output of {format_option(option)}"
    for _, path, output_format in targets:
        for parent in Path(os.path.realpath(path)).parents:
            if description := description_by_file_id.get(_get_file_id(parent)):
                raise InputError(
                    f"cannot write {path}: {parent} is {description}, and not a directory"
                )
        validate_target(path, output_format)


def validate_target(path: Path, output_format: OutputFormat) -> None:
    """Raise InputError unless `path` is writable, and is absent, empty or of `output_format`."""
    _validate_suffix(path, output_format)
    if is_special_file(path):
        return
    target = Path(os.path.realpath(path))
    _validate_permissions(path, target)
    if has_content(target) and not has_format(target, output_format):
        raise InputError(
            f"cannot write {path}: the existing file is not {output_format.description} from "
            "relaxbench; delete the file, or choose another path"
        )


def has_content(path: Path) -> bool:
    """Return whether `path` is a non-empty regular file."""
    return path.is_file() and path.stat().st_size > 0


def has_format(path: Path, output_format: OutputFormat) -> bool:
    """Return whether `path` is a non-empty, readable file of `output_format`."""
    try:
        return has_content(path) and output_format.is_match(path)
    except OSError, ValueError, IndexError:
        return False


def is_special_file(path: Path) -> bool:
    """Return whether `path` is a pipe, a device or a socket, which is written directly."""
    return path.exists() and not (path.is_file() or path.is_dir())


def _identify_inputs(inputs: Iterable[object]) -> dict[Hashable, str]:
    """Return descriptions, by file id, of `inputs`, plug-in files and redirected streams."""
    description_by_file_id: dict[Hashable, str] = {}
    for descriptor, stream_name in _STANDARD_DESCRIPTORS.items():
        with suppress(OSError):
            if stat.S_ISREG((status := os.fstat(descriptor)).st_mode):
                description_by_file_id[status.st_dev, status.st_ino] = stream_name
    for source in (*inputs, *(plugin.source for plugin in list_plugins())):
        if isinstance(source, str | os.PathLike) and Path(source).is_file():
            description_by_file_id[_get_file_id(Path(source))] = f"the input {source}"
    return description_by_file_id


def _get_file_id(path: Path) -> Hashable:
    """Return a key that is equal for all symbolic and hard links to `path`, existing or not."""
    try:
        # As in `open_atomic`, ".." after a directory that does not exist is resolved lexically.
        resolved_path = Path(os.path.realpath(path))
    except ValueError as error:
        raise InputError(f"cannot write {str(path)!r}: {error}") from None
    try:
        status = resolved_path.stat()
    except OSError:
        return resolved_path
    return status.st_dev, status.st_ino


def _validate_suffix(path: Path, output_format: OutputFormat) -> None:
    suffix, suffixes = path.suffix.lower(), output_format.suffixes
    if suffixes and suffix not in suffixes:
        raise InputError(
            f"cannot write {path}: the name of {output_format.description} must end in "
            f"{', '.join(suffixes[:-1])} or {suffixes[-1]}"
        )
    if suffix in output_format.excluded_suffixes:
        raise InputError(f"cannot write {path}: output is written as CSV text; use the suffix .csv")


def _validate_permissions(path: Path, target: Path) -> None:
    """Raise InputError unless a new file can replace `target`, to which `path` resolves."""
    if target.is_dir():
        raise InputError(f"cannot write {path}: the path is a directory; specify a file name")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: the file is read-only")
    directory = next(parent for parent in target.parents if parent.exists())
    if not (directory.is_dir() and os.access(directory, os.W_OK | os.X_OK)):
        raise InputError(f"cannot write {path}: {directory} is not a writable directory")
