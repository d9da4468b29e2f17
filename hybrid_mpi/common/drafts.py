"""Files that appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path, draft: Path | None = None, *, synced: bool = True) -> Iterator[Path]:
    """Gives a `draft` beside `path` to write. If all goes well it becomes `path`; else it is removed."""
    draft = draft or path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        yield draft
        if synced:
            with draft.open("rb") as written:
                os.fsync(written.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
