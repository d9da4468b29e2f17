"""An output folder whose files appear together or not at all, and whose other files are never touched."""

import json
import os
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.process import signals_held
from hybrid_mpi.common.safe_writing import exclusive, replacing

DRAFT, REPLACED = ".hybrid-mpi-draft", ".hybrid-mpi-replaced"
# Inside the draft: what identifies its work, what a later job can take up, and the list of a publication.
IDENTITY, CHECKPOINTS, JOURNAL = ".identity", ".checkpoints", ".publishing"
WORTH_KEEPING = 60.0  # seconds of work that outlive an error


class OutputFolder:
    """A folder of output files that appear together.

    `index`, a JSON file among `files`, lists them. It arrives last, and so marks finished output.
    """

    def __init__(
        self, path: Path, index: str, files: Sequence[str], *, overwrite: bool, completing: bool = False
    ) -> None:
        """When `completing`, the earlier output's own files may be replaced even without `overwrite`."""
        self.path, self._index, self._overwrite, self._completing = path, index, overwrite, completing
        self.files = [*(name for name in files if name != index), index]
        self.draft = path.absolute() / DRAFT
        self.checkpoints = self.draft / CHECKPOINTS
        self.kept: set[str] = set()  # files of the earlier output that stay, in place of the draft's

    def expect(self, names: Iterable[str]) -> None:
        """Add files whose need was not known at the start."""
        self.files[-1:-1] = [name for name in dict.fromkeys(names) if name not in self.files]

    def check(self, inputs: Iterable[Path] = ()) -> None:
        """Refuse at the start what `publish` would refuse at the end."""
        try:
            if (self.draft / JOURNAL).exists():
                with exclusive(self.path / self._index, lambda _: None):
                    self._settle()
            self._check([source for source in inputs if source.exists()])
        except OSError as error:
            raise InputError(f"-o {self.path}: {error.strerror}. Choose another folder.") from None

    def _check(self, inputs: Sequence[Path]) -> None:
        if (self.path / REPLACED).exists():
            raise InputError(
                f"-o {self.path}: a job was killed while it replaced this output. The earlier files are in "
                f"{self.path / REPLACED}: move them back or delete them, and remove that folder."
            )
        for target in (self.path / name for name in self.files):
            blocked = next(parent for parent in target.absolute().parents if parent.exists())
            if target.is_dir() or not blocked.is_dir():
                what = f"{target} is a folder" if target.is_dir() else f"{blocked} is not a folder"
                raise InputError(f"-o {self.path}: {what}. Choose another -o.")
        for name in (present := self._present()):
            if (self.path / name).exists() and any((self.path / name).samefile(source) for source in inputs):
                raise InputError(
                    f"-o {self.path}: the output would replace {name}, an input. Choose another -o."
                )
        if self._completing:
            present = [name for name in present if name not in self._earlier()]
        if present and not self._overwrite:
            more = f" and {len(present) - 1} more of the output's files" if len(present) > 1 else ""
            raise InputError(
                f"-o {self.path}: already holds {present[0]}{more}. Give --overwrite, or choose another -o."
            )

    def _present(self) -> list[str]:
        """The files that the new output replaces: those of its names, and the rest of an earlier one."""
        names = dict.fromkeys([self._index, *self.files, *self._earlier()])
        return [name for name in names if (self.path / name).is_file() or (self.path / name).is_symlink()]

    def _earlier(self) -> list[str]:
        try:
            index = json.loads((self.path / self._index).read_bytes())
            listed = index["files"] if index["creator"].startswith("hybrid_mpi") else []
            root = self.path.resolve()
            return [
                name
                for name in listed
                if not Path(name).is_absolute() and (root / name).parent.resolve() == (root / name).parent
            ]
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return []

    @contextmanager
    def drafting(self, warn: Callable[[str], None], identity: str = "", kept: str = "") -> Iterator[bool]:
        """Hold the folder against other jobs, and say whether an earlier job's draft is taken up.

        That needs the same `identity`. Its checkpoints stay, and the files whose names match `kept`.
        The draft outlives an interruption, and an error that comes after long work.
        """
        made = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        started = time.monotonic()
        try:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"-o {self.path}: cannot be made: {error.strerror}.") from None
            with exclusive(self.path / self._index, warn):
                resumed = keep = self._holds(identity, warn)
                try:
                    with writing():
                        self._clear(kept if resumed else None)
                        for folder in {
                            self.checkpoints,
                            *((self.draft / name).parent for name in self.files),
                        }:
                            folder.mkdir(parents=True, exist_ok=True)
                        if not resumed:
                            (self.draft / IDENTITY).write_text(identity)
                    yield resumed
                    keep = False
                except BaseException as error:
                    keep |= isinstance(error, KeyboardInterrupt) or time.monotonic() - started > WORTH_KEEPING
                    raise
                finally:
                    if not keep:
                        self._clear()
        finally:
            _remove_empty(made)

    def _holds(self, identity: str, warn: Callable[[str], None]) -> bool:
        try:
            earlier = (self.draft / IDENTITY).read_bytes()
        except OSError:
            return False
        if earlier and earlier != identity.encode():
            warn(
                f"The unfinished work in {self.path} had other inputs, settings or packages, and is dropped."
            )
        return bool(earlier) and earlier == identity.encode()

    def _clear(self, kept: str | None = None) -> None:
        if kept is None:
            with suppress(OSError):
                (self.draft / IDENTITY).unlink()  # first, so that half a draft is never taken up
            shutil.rmtree(self.draft, ignore_errors=True)
            return
        for file in [path for path in self.draft.rglob("*") if not path.is_dir()]:
            if file.name != IDENTITY and file.parent != self.checkpoints and not fnmatch(file.name, kept):
                file.unlink()

    def publish(self) -> None:
        """Move the draft's files into place. If that fails, put the earlier ones back."""
        self.check()
        stay = {name for name in self.kept if (self.path / name).is_file()}
        old, new = ([name for name in names if name not in stay] for names in (self._present(), self.files))
        with signals_held(), writing():
            for name in new:
                (self.draft / name).lstat()  # from here on, one that is missing must have been moved
            with replacing(self.draft / JOURNAL) as journal:
                write_json(journal, {"old": old, "new": new})
            try:
                for source, target in self._moves(old, new):
                    _move(source, target)
            finally:
                self._settle()
        _remove_empty(self.path / folder for name in old for folder in Path(name).parents)

    def _moves(self, old: Sequence[str], new: Sequence[str]) -> list[tuple[Path, Path]]:
        aside = [(self.path / name, self.path / REPLACED / name) for name in old]
        return aside + [(self.draft / name, self.path / name) for name in new]

    def _settle(self) -> None:
        """End a publication, also that of a killed job: undo it, unless the index has arrived."""
        with suppress(FileNotFoundError):  # its own job has just done so
            journal = json.loads((self.draft / JOURNAL).read_bytes())
            moves = self._moves(journal["old"], journal["new"])
            if not moves[-1][0].exists() and moves[-1][1].exists():
                moves = []
            for source, target in reversed(moves):
                if os.path.lexists(target) and not os.path.lexists(source):
                    _move(target, source)
            shutil.rmtree(self.path / REPLACED, ignore_errors=True)
            (self.draft / JOURNAL).unlink()


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.rename(target)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n")


@contextmanager
def writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"The output could not be written: {error}. Earlier output is as it was.") from error


def _remove_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
