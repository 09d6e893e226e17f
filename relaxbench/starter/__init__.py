"""`relaxbench init`: copy the files in `project/` to a directory, and initialise a repository."""

import json
import os
import subprocess
from pathlib import Path
from typing import NamedTuple

from relaxbench.errors import InputError
from relaxbench.io.writing import write_text

_TEMPLATE_DIRECTORY = Path(__file__).parent / "project"
# Under its final name, the file would apply to this package.
_FINAL_NAMES = {"gitignore": ".gitignore"}
# An existing file of one of these names is kept, and is not an error.
_OPTIONAL_FILES = (".gitignore", "README.md")
# For the first commit, if git has no configured author.
_FALLBACK_AUTHOR = ("-c", "user.name=relaxbench init", "-c", "user.email=")


class CreatedProject(NamedTuple):
    """The names of the written files, and whether they are committed, which asv requires."""

    files: list[str]
    is_committed: bool


def create_project(directory: Path) -> CreatedProject:
    """Write the project into `directory` without overwriting, and return a `CreatedProject`.

    The files are committed to a new repository, unless `directory` is inside an existing one.
    """
    contents = {
        _FINAL_NAMES.get(name, name): path.read_text("utf-8")
        for path in sorted(_TEMPLATE_DIRECTORY.rglob("*"))
        if path.is_file() and "__pycache__" not in path.parts
        for name in [path.relative_to(_TEMPLATE_DIRECTORY).as_posix()]
    }
    for name in _OPTIONAL_FILES:
        if (directory / name).exists():
            del contents[name]
    for name in contents:
        _validate_path_is_unused(directory, directory / name)
    directory.mkdir(parents=True, exist_ok=True)
    root = _run_git(directory, "rev-parse", "--show-toplevel")
    if root is not None:
        contents["asv.conf.json"] = _set_repository_paths(
            contents["asv.conf.json"], directory.resolve(), Path(root)
        )
    for name, text in contents.items():
        write_text(directory / name, text)
    return CreatedProject(
        list(contents), root is None and _create_first_commit(directory, list(contents))
    )


def _validate_path_is_unused(directory: Path, path: Path) -> None:
    conflicts = [parent for parent in (directory, path.parent) if parent.is_file()]
    if conflicts or os.path.lexists(path):
        conflict = conflicts[0] if conflicts else path
        raise InputError(f"{conflict} already exists, so no file was written; choose another DIR")


def _set_repository_paths(configuration: str, directory: Path, root: Path) -> str:
    """Return asv's `configuration` for a project in `directory`, in the repository at `root`."""
    paths = {
        "repo": Path(os.path.relpath(root, directory)).as_posix(),
        "repo_subdir": Path(os.path.relpath(directory, root)).as_posix(),
    }
    return json.dumps(json.loads(configuration) | paths, indent=4) + "\n"


def _create_first_commit(directory: Path, files: list[str]) -> bool:
    if _run_git(directory, "init") is None or _run_git(directory, "add", "--force", *files) is None:
        return False
    commit = ("commit", "--message", "Start a project with relaxbench")
    return (
        _run_git(directory, *commit) is not None
        or _run_git(directory, *_FALLBACK_AUTHOR, *commit) is not None
    )


def _run_git(directory: Path, *arguments: str) -> str | None:
    """Run git with `arguments` in `directory`, and return its stdout, or None on any failure."""
    try:
        process = subprocess.run(
            ["git", *arguments], cwd=directory, capture_output=True, check=True
        )
    except OSError, subprocess.CalledProcessError:
        return None
    return os.fsdecode(process.stdout).strip()
