"""The one place where the bytes of a user's file become text."""

import codecs
import io
from collections.abc import Iterable, Iterator
from itertools import chain

import chardet

from hybrid_mpi.common.errors import InputError

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")


def decode_text(blocks: Iterable[bytes]) -> Iterator[str]:
    """The text of a file's consecutive blocks of bytes, with every kind of line end turned into a newline."""
    blocks, newlines = iter(blocks), io.IncrementalNewlineDecoder(None, translate=True)
    for block in blocks:
        if not block.isascii():  # until then there is nothing to tell the encodings apart by
            encoding = chardet.detect(block, max_bytes=len(block), include_encodings=_ENCODINGS)["encoding"]
            if encoding is None:
                raise InputError("is not text, nor in a format that is read. Is it damaged?")
            yield from map(newlines.decode, codecs.iterdecode(chain([block], blocks), encoding, "replace"))
            return
        yield newlines.decode(block.decode())
