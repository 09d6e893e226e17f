"""Helpers that edit result stores."""

import json


def write_rows(directory, rows):
    """Replace the store in `directory` by `rows`."""
    (directory / "results.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
