"""An output folder whose files appear together or not at all, and whose other files are never touched."""

import json
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.common.lock import exclusive
from hybrid_mpi.common.signals import signals_held

DRAFT, REPLACED = ".hybrid-mpi-draft", ".hybrid-mpi-replaced"


class OutputFolder:
    """`index`, a JSON file among `files`, lists them. It arrives last, and so marks finished output."""

    def __init__(self, path: Path, index: str, files: Sequence[str], *, overwrite: bool) -> None:
        self.path, self._index, self._overwrite = path, index, overwrite
        self.files = [*(name for name in files if name != index), index]
        self.draft = path.absolute() / DRAFT

    def expect(self, names: Iterable[str]) -> None:
        """Add files whose need was not known at the start."""
        self.files[-1:-1] = [name for name in dict.fromkeys(names) if name not in self.files]

    def check(self, inputs: Iterable[Path] = ()) -> None:
        """Refuse at the start what `publish` would refuse at the end."""
        try:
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
    def drafting(self, warn: Callable[[str], None]) -> Iterator[None]:
        """Hold the folder against other jobs. Whatever is not published by the end is removed."""
        made = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        try:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"-o {self.path}: cannot be made: {error.strerror}.") from None
            with exclusive(self.path / self._index, warn):
                try:
                    with writing():
                        shutil.rmtree(self.draft, ignore_errors=True)  # left by a killed job
                        for name in self.files:
                            (self.draft / name).parent.mkdir(parents=True, exist_ok=True)
                    yield
                finally:
                    shutil.rmtree(self.draft, ignore_errors=True)
        finally:
            _remove_empty(made)

    def publish(self) -> None:
        """Move the draft's files into place. If that fails, put the earlier ones back."""
        self.check()
        old, backup = self._present(), self.path / REPLACED
        moves = [(self.path / name, backup / name) for name in old]
        moves += [(self.draft / name, self.path / name) for name in self.files]
        done = []
        with signals_held(), writing():
            try:
                for source, target in moves:
                    target.parent.mkdir(parents=True, exist_ok=True)
                    source.rename(target)
                    done.append((source, target))
            except OSError:
                for source, target in reversed(done):
                    target.rename(source)
                shutil.rmtree(backup, ignore_errors=True)
                raise
            shutil.rmtree(backup, ignore_errors=True)
        _remove_empty(self.path / folder for name in old for folder in Path(name).parents)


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
