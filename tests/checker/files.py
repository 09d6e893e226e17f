"""Helpers that read and write certificate files without the guard of `save_certificate`."""

import io
import json
import struct
import zipfile
from pathlib import Path

import numpy as np

from relaxbench.io.certificates.writing import write_certificate

SAMPLES = Path(__file__).parent.parent / "samples"


def save_unchecked(certificate, path):
    """Write `certificate` to `path`, overwriting any existing certificate, and return `path`."""
    with Path(path).open("wb") as file:
        write_certificate(certificate, file)
    return path


def read_members(path):
    """Return the bytes of each member of the archive at `path`, by name."""
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def read_header(path):
    """Return the parsed header of the certificate at `path`."""
    return json.loads(read_members(path)["header.json"])


def write_members(path, members, **header_changes):
    """Write `members` to `path` with `header_changes`, and return `path`.

    A member is bytes, a string, an array, a list of int64, or None to omit it.
    """
    if header_changes:
        header = json.loads(members["header.json"]) | header_changes
        members = members | {"header.json": json.dumps(header)}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            if isinstance(content, bytes | str):
                archive.writestr(name, content)
            elif content is not None:
                array = np.array(content, np.int64) if isinstance(content, list) else content
                np.save(stream := io.BytesIO(), array)
                archive.writestr(name, stream.getvalue())
    return path


def encode_lists(lists):
    """Return the bytes of a `steps` member that encodes `lists` of int64."""
    return b"".join(struct.pack(f"<BI{len(values)}q", 8, len(values), *values) for values in lists)
