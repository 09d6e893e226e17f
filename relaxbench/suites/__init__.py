"""The built-in suites, which are the TOML files in this directory."""

from pathlib import Path

SUITE_DIRECTORY = Path(__file__).resolve().parent


def list_built_in_suites() -> list[str]:
    """Return the names of the built-in suites, sorted."""
    return sorted(path.stem for path in SUITE_DIRECTORY.glob("*.toml"))
