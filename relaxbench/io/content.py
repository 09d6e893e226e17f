"""A file's bytes and its text, with limits on both: the only module that unpacks and decodes."""

import gzip
import json
import re
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from relaxbench.errors import InputError, convert_read_errors
from relaxbench.model.limits import EDGE_LIMIT
from relaxbench.option_syntax import format_option

FILE_LIMIT = 2**30
UNPACKED_LIMIT = 2**27
GUNZIPPED_LIMIT = 2**29  # enough for the longest edge list
LINE_LIMIT = EDGE_LIMIT
LINE_LENGTH_LIMIT = 4_000_000
# Limits on an edge list.
COLUMN_LIMIT = 1000
CELL_LIMIT = 100_000_000

_UNICODE_ENCODINGS = ("ascii", "utf_8", "utf_16", "utf_32")
_ENCODINGS = [*_UNICODE_ENCODINGS, "utf_16_le", "utf_16_be", "cp1252", "cp1251"]
_CYRILLIC_WORD = re.compile(rb"[\xa8\xb8\xc0-\xff]{3}")
_CONTROL_CHARACTERS = frozenset(map(chr, [*range(9), *range(14, 26)]))


@dataclass(frozen=True)
class Text:
    """Decoded text with \\n as its line end, and a note if the encoding was inferred."""

    body: str
    notes: tuple[str, ...] = ()

    def split_lines(self) -> list[str]:
        """Return all lines of `body`. Raise InputError if one exceeds LINE_LENGTH_LIMIT.

        The limit bounds memory use, which grows by a factor of 20 when a line is split into cells.
        """
        lines = self.body.split("\n")
        if len(longest_line := max(lines, key=len)) > LINE_LENGTH_LIMIT:
            line_number = lines.index(longest_line) + 1
            raise InputError(
                f"line {line_number} exceeds the limit of {LINE_LENGTH_LIMIT:,} characters: "
                f"got {len(longest_line):,}"
            )
        return lines

    def enumerate_lines(self, comment_prefixes: tuple[str, ...] = ()) -> list[tuple[int, str]]:
        """Return (line number, stripped text) of non-empty lines without `comment_prefixes`."""
        lines = enumerate(map(str.strip, self.split_lines()), 1)
        return [(i, line) for i, line in lines if line and not line.startswith(comment_prefixes)]

    def parse_json(self) -> Any:
        """Return `body` parsed as a JSON list or object, or None if it is neither."""
        if self.body.lstrip()[0] in "[{":
            with suppress(ValueError, RecursionError):
                return json.loads(self.body)
        return None


def read_bytes(path: Path) -> bytes:
    """Return the content of `path`, decompressed if it is a gzip file."""
    try:
        if path.stat().st_size > FILE_LIMIT:
            raise InputError(
                f"the file size {path.stat().st_size:,} bytes exceeds the limit of 1 GiB; save a "
                "large matrix as .npy"
            )
        with path.open("rb") as file:
            if not file.peek(2).startswith(b"\x1f\x8b"):
                return file.read() if path.is_file() else file.read(GUNZIPPED_LIMIT)
            with convert_read_errors("gzip file"):
                content = gzip.GzipFile(fileobj=file).read(GUNZIPPED_LIMIT + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    check_unpacked_size(len(content), GUNZIPPED_LIMIT)
    return content


def check_unpacked_size(size: int, limit: int) -> None:
    """Raise InputError if `size` exceeds `limit`, both in bytes."""
    if size > limit:
        raise InputError(
            f"the file unpacks to more than the limit of {limit / 2**20:,.0f} MiB: got at least "
            f"{size:,} bytes"
        )


def check_archive(archive: zipfile.ZipFile, limit: int) -> None:
    """Raise InputError if the unpacked size of `archive` exceeds `limit` bytes.

    zipfile reads at most a member's declared size.
    """
    members = archive.infolist()
    check_unpacked_size(sum(member.file_size for member in members), limit)
    methods = {member.compress_type for member in members}
    if unsupported_methods := methods - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise InputError(
            "the zip archive has an unsupported compression method; expected 0 (stored) or 8 "
            f"(deflated), got {min(unsupported_methods)}"
        )


def decode_text(content: bytes, encoding: str | None = None) -> Text:
    """Decode `content` with `encoding`, which charset-normalizer infers if it is None."""

    def rank_encoding(name: str) -> tuple[bool, ...]:
        """Return the sort key of the encoding `name` for `content`; the minimum is selected."""
        # charset-normalizer's `best` ranks by similarity to prose, so in a short table it
        # misdecodes Zoë in cp1252 and °C in UTF-8.
        sample = content[:4096].decode(name, "ignore")
        is_misdecoded = 8 * sample.count("\0") > len(sample) or set(sample).isdisjoint("\r\n\t ,;")
        is_cyrillic = name == "cp1251" and _CYRILLIC_WORD.search(content)
        return is_misdecoded, name not in _UNICODE_ENCODINGS, not is_cyrillic, name != "cp1252"

    notes: tuple[str, ...] = ()
    if encoding is None:
        matches = from_bytes(content, threshold=1e3, cp_isolation=_ENCODINGS)
        encodings = [name for match in matches for name in match.could_be_from_charset]
        encoding = min(encodings, key=rank_encoding, default="utf_8")
        notes = (f"not UTF-8, so decoded as {encoding}",) if encoding.startswith("cp") else ()
    try:
        body = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{error}; specify the file's {format_option('encoding')}") from None
    if 100 * sum(map(_CONTROL_CHARACTERS.__contains__, body[:4096])) > min(len(body), 4096):
        raise InputError(
            "the file is neither text nor a known binary format: its first bytes are "
            f"{content[:8].hex(' ')}; save the data as .csv"
        )
    if notes and encoding == "cp1252" and not content.decode(errors="ignore").isascii():
        offset = len(content.decode(errors="replace").partition("\ufffd")[0].encode())
        raise InputError(
            f"the file mixes UTF-8 with another encoding: the byte at offset {offset:,} is not "
            f"valid utf-8; set {format_option('encoding')}"
        )
    body = body.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if (line_count := body.count("\n")) > LINE_LIMIT:
        raise InputError(f"the file exceeds the limit of {LINE_LIMIT:,} lines: got {line_count:,}")
    if not body or body.isspace():
        raise InputError(
            f"the file is empty: expected text other than white space, got {len(content):,} bytes"
        )
    return Text(body, notes)
