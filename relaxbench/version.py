"""The version of the package, and two digests that distinguish edits within one version.

`BUILD` hashes the bytes of the source. It is cheap, so every worker process compares it with its
parent's. `get_code_version` ignores comments, docstrings and layout, and is part of a cell's key.
"""

import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

__version__ = "0.2.0"

_PACKAGE_DIRECTORY = Path(__file__).resolve().parent
# These modules only present results. Any other module can affect numerical results.
_PRESENTATION_MODULES = (
    "claims",
    "cli",
    "report",
    "starter",
    "suites",
    "testing",
    "estimator.py",
    "k_means.py",
    "sweep.py",
)
_DIGEST_LENGTH = 8


def hash_syntax_tree(source: bytes) -> bytes:
    """Return a SHA-256 digest of Python `source` that ignores comments, docstrings and layout."""
    import ast
    import hashlib

    return hashlib.sha256(ast.dump(ast.parse(source, optimize=2)).encode()).digest()


@cache
def compute_source_digest(package_directory: Path) -> str:
    """Return a digest of the bytes of the non-presentation modules in `package_directory`."""
    return _combine_digests(_read_sources(package_directory))[:_DIGEST_LENGTH]


@cache
def compute_syntax_digest(package_directory: Path) -> str:
    """Return a digest of the syntax trees of non-presentation modules in `package_directory`.

    Parsing is slow (over 1 s), so the result is cached on disk under a digest of the bytes.
    """
    sources = _read_sources(package_directory)
    cache_path = package_directory / "__pycache__" / f"syntax.{sys.implementation.cache_tag}.txt"
    cache_key = _combine_digests(sources)
    with suppress(OSError, ValueError):
        stored_key, digest = cache_path.read_text(encoding="ascii").split()
        if stored_key == cache_key and len(digest) == _DIGEST_LENGTH:
            return digest
    trees = {name: hash_syntax_tree(source) for name, source in sources.items()}
    digest = _combine_digests(trees)[:_DIGEST_LENGTH]
    with suppress(OSError):
        cache_path.parent.mkdir(exist_ok=True)
        cache_path.write_text(f"{cache_key} {digest}", encoding="ascii")
    return digest


def get_code_version() -> str:
    """Return the version with the digest of the syntax trees, as in "1.2.0+0123abcd"."""
    return f"{__version__}+{compute_syntax_digest(_PACKAGE_DIRECTORY)}"


@cache
def _read_sources(package_directory: Path) -> dict[str, bytes]:
    """Return the source of non-presentation modules in `package_directory`, by relative path.

    The result is cached, so that both digests are computed from the same contents.
    """
    paths = (path.relative_to(package_directory) for path in package_directory.rglob("*.py"))
    return {
        path.as_posix(): (package_directory / path).read_bytes().replace(b"\r\n", b"\n")
        for path in paths
        if path.parts[0] not in _PRESENTATION_MODULES and path.stem.isidentifier()
    }


def _combine_digests(contents: dict[str, bytes]) -> str:
    import hashlib

    digest = hashlib.sha256()
    for name, content in sorted(contents.items()):
        digest.update(f"{name} {len(content)} ".encode() + content)
    return digest.hexdigest()


def __getattr__(name: str) -> str:
    """Return the attribute `name`, which must be BUILD. Dask queries it by name."""
    if name != "BUILD":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return f"{__version__}+{compute_source_digest(_PACKAGE_DIRECTORY)}"
