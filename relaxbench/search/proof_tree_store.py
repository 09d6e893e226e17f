"""A growing proof tree in a temporary file, so that a tree of any size uses little memory.

The steps form a linked list, in preorder. A leaf is replaced by appending its subtree and then
writing one link, so the list is a complete tree after every write.
"""

import io
import struct
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import IO, Any

from relaxbench.io.certificates.steps import decode_trusted_steps, encode_step
from relaxbench.model.certificate import Step

# Before each step: the offset of its replacement, the offset of the next step, and its byte count.
_HEADER = struct.Struct("<3Q")
_LINK = struct.Struct("<Q")
_NULL_OFFSET = 0


class DiskFullError(Exception):
    """The temporary directory has no space for more steps. The steps written so far stay valid."""


class ProofTreeStore:
    """A tree's steps, each identified by its byte offset. A new store has one empty step.

    It moves from memory to a temporary file once it exceeds `max_bytes_in_memory`.
    """

    ROOT_OFFSET = 0

    def __init__(self, max_bytes_in_memory: int, content: bytes = bytes(_HEADER.size)) -> None:
        self._max_bytes_in_memory = max_bytes_in_memory
        self._file: IO[bytes] = io.BytesIO()
        self._size = len(content)
        _write_bytes_at(self._file, 0, content)

    def replace_step(self, offset: int, steps: Iterable[Step]) -> list[int]:
        """Replace the step at `offset` by `steps`, and return their offsets."""
        try:
            _, next_offset, _ = _HEADER.unpack(self._read_bytes_at(offset, _HEADER.size))
            offsets = [self._append_step(step) for step in steps]
            _write_bytes_at(self._file, offsets[-1] + _LINK.size, _LINK.pack(next_offset))
            _write_bytes_at(self._file, offset, _LINK.pack(offsets[0]))
        except OSError as error:
            raise DiskFullError from error
        return offsets

    def iter_encoded_steps(self) -> Iterator[bytes]:
        """Yield the bytes of each step, in preorder."""
        offset = self.ROOT_OFFSET
        while True:
            replacement_offset, next_offset, size = _HEADER.unpack(
                self._read_bytes_at(offset, _HEADER.size)
            )
            if replacement_offset == _NULL_OFFSET:
                yield self._read_bytes_at(offset + _HEADER.size, size)
            if (offset := replacement_offset or next_offset) == _NULL_OFFSET:
                return

    def __iter__(self) -> Iterator[Step]:
        return decode_trusted_steps(self)

    def __reduce__(self) -> Any:
        return ProofTreeStore, (self._max_bytes_in_memory, self._read_bytes_at(0, self._size))

    def _append_step(self, step: Step) -> int:
        """Append `step`, linked to the next appended step, and return its offset."""
        content, offset = encode_step(step), self._size
        end_offset = offset + _HEADER.size + len(content)
        _write_bytes_at(
            self._file, offset, _HEADER.pack(_NULL_OFFSET, end_offset, len(content)) + content
        )
        self._size = end_offset
        if end_offset > self._max_bytes_in_memory and isinstance(self._file, io.BytesIO):
            self._move_content_to_disk()
        return offset

    def _read_bytes_at(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(size)

    def _move_content_to_disk(self) -> None:
        """Copy the store to a temporary file. The buffer is retained until the copy is complete."""
        # Unbuffered, so that a full disk raises OSError immediately and earlier writes persist.
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        _write_bytes_at(file, 0, self._read_bytes_at(0, self._size))
        self._file = file


def _write_bytes_at(file: IO[bytes], offset: int, content: bytes) -> None:
    """Write all of `content` at `offset`. An unbuffered file may need several writes."""
    file.seek(offset)
    remaining_bytes = memoryview(content)
    while remaining_bytes:
        remaining_bytes = remaining_bytes[file.write(remaining_bytes) :]
