"""How far a catalogue has been read: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from tqdm import tqdm

from hybrid_mpi.common.console import Console

BAR_DELAY, LINE_PAUSE = 0.5, 10.0  # seconds; a small catalogue shows nothing


@contextmanager
def row_progress(name: str, rows: Sequence[int | None]) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each chunk's rows. `rows` are each file's, where they are known."""
    total = None if None in rows else sum(filter(None, rows))
    if sys.stderr.isatty():
        with tqdm(
            desc=name[:24], total=total, unit="row", unit_scale=True, delay=BAR_DELAY, leave=False, ncols=79
        ) as bar:
            yield bar.update
        return
    started = last = time.monotonic()
    done = 0

    def advance(count: int) -> None:
        nonlocal done, last
        done += count
        if (now := time.monotonic()) >= last + LINE_PAUSE:
            last, whole = now, f" of {total:,}" if total else ""
            Console().say(f"{name}: {done:,}{whole} rows read, {done / (now - started):,.0f} a second")

    yield advance
