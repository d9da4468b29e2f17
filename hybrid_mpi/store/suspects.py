"""OUT.h5.watch: the tasks that were far slower or larger than the others, for `status` and the next job.

It lies beside the result file, whose metadata must not change during a run, and only while it names a task.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, astuple, replace
from math import isfinite
from pathlib import Path

from hybrid_mpi.common.drafts import replacing
from hybrid_mpi.common.tasks import Fault, Suspect
from hybrid_mpi.common.wording import byte_size, duration

STRIKES = 2


def _sidecar(path: Path, ending: str = "") -> Path:
    return path.with_name(f"{path.name}.watch{ending}")


def save_suspects(path: Path, suspects: Sequence[Suspect]) -> None:
    with suppress(OSError):  # a run is worth more than its notes
        _sidecar(path, ".draft").unlink(missing_ok=True)
        if not suspects:
            _sidecar(path).unlink(missing_ok=True)
            return
        with replacing(_sidecar(path), _sidecar(path, ".draft")) as draft:
            draft.write_text(json.dumps([asdict(each) for each in suspects]))


def read_suspects(path: Path) -> list[Suspect]:
    """None if the notes are damaged, which only gives those tasks another chance."""
    try:
        suspects = [Suspect(**entry) for entry in json.loads(_sidecar(path.resolve()).read_bytes())]
    except (OSError, ValueError, TypeError):
        return []
    return suspects if all(map(_is_sound, suspects)) else []


def _is_sound(suspect: Suspect) -> bool:
    scenario, mock, method, *numbers = astuple(suspect)
    texts = isinstance(scenario, str) and isinstance(method, str | None)
    return texts and all(isinstance(x, int | float) and isfinite(x) for x in (mock, *numbers))


def after_their_job(suspects: Sequence[Suspect]) -> list[Suspect]:
    """One that is still under way was so in a kill, which counts against it only if it held much memory."""
    return [
        replace(each, under_way=False, strikes=each.strikes + (each.under_way and each.memory > 0))
        for each in suspects
    ]


def fault_of(suspect: Suspect) -> Fault | None:
    """What to record, in place of running it again, once it has ended enough jobs."""
    if suspect.strikes < STRIKES:
        return None
    if suspect.memory:
        held = byte_size(suspect.memory)
        cause = f"crashed: {suspect.strikes} jobs were killed, probably for lack of memory, as it held {held}"
    else:
        cause = f"hung: {suspect.strikes} jobs had to cut it off, the last after {duration(suspect.seconds)}"
    return Fault(suspect.method, cause)
