import json
import os
import signal
from pathlib import Path

import pytest

from hybrid_mpi.common.errors import InputError, RunError
from hybrid_mpi.files.folder import DRAFT, REPLACED, OutputFolder, write_json


def produce(path, text, files=("a.txt", "shell/b.txt"), overwrite=True, inputs=()):
    folder = OutputFolder(path, "index.json", files, overwrite=overwrite)
    folder.check(inputs)
    with folder.drafting(print):
        for name in files:
            (folder.draft / name).write_text(text)
        write_json(folder.draft / "index.json", {"creator": "hybrid_mpi", "files": files})
        folder.publish()


def contents(path):
    return {str(file.relative_to(path)): file.is_file() and file.read_text() for file in path.rglob("*")}


@pytest.fixture
def earlier(tmp_path):
    produce(tmp_path / "out", "old")
    (tmp_path / "out" / "notes.txt").write_text("mine")
    return tmp_path / "out"


def test_overwriting_replaces_the_whole_output_and_nothing_else(earlier):
    produce(earlier, "new", files=("a.txt",))
    assert contents(earlier).keys() == {"a.txt", "index.json", "notes.txt"}
    assert (earlier / "a.txt").read_text() == "new"


@pytest.mark.parametrize("name", ["index.json", "a.txt"])
def test_a_file_of_the_same_name_is_replaced_only_on_request(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        produce(tmp_path, "new", overwrite=False)
    assert contents(tmp_path) == {name: "mine"}


def test_an_input_is_never_replaced(earlier):
    with pytest.raises(InputError, match=r"replace a\.txt, an input"):
        produce(earlier, "new", inputs=[earlier / "shell" / ".." / "a.txt"])


def test_an_edited_index_cannot_reach_outside_the_folder(earlier):
    outside = earlier.parent / "outside.txt"
    outside.write_text("mine")
    files = ["../outside.txt", str(outside), "."]
    (earlier / "index.json").write_text(json.dumps({"creator": "hybrid_mpi", "files": files}))
    produce(earlier, "new")
    assert outside.read_text() == "mine"


@pytest.mark.parametrize("failing", range(6))
def test_a_failure_at_any_move_puts_the_earlier_output_back(earlier, monkeypatch, failing):
    before, rename, calls = contents(earlier), Path.rename, iter(range(100))

    def flaky(source, target):
        if next(calls) == failing:
            raise OSError(28, "No space left on device")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", flaky)
    with pytest.raises(RunError, match="No space"):
        produce(earlier, "new")
    assert contents(earlier) == before


@pytest.mark.parametrize("moves", range(7))
def test_a_kill_at_any_move_is_settled_by_the_next_job(earlier, moves):
    before, rename, calls = contents(earlier), Path.rename, iter(range(1, 100))

    def fatal(source, target):
        if moves:
            rename(source, target)
        if next(calls) >= moves:
            os._exit(9)

    if not (child := os.fork()):
        try:
            Path.rename = fatal
            produce(earlier, "new")
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    OutputFolder(earlier, "index.json", ("a.txt", "shell/b.txt"), overwrite=True).check()
    after = {name: text for name, text in contents(earlier).items() if not name.startswith(DRAFT)}
    assert after == before | (dict.fromkeys(("a.txt", "shell/b.txt"), "new") if moves == 6 else {})


def test_ctrl_c_waits_until_the_output_is_whole(earlier, monkeypatch):
    rename = Path.rename
    monkeypatch.setattr(Path, "rename", lambda *paths: (signal.raise_signal(signal.SIGINT), rename(*paths)))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        produce(earlier, "new")
    signal.signal(signal.SIGINT, before)
    assert (earlier / "a.txt").read_text() == (earlier / "shell" / "b.txt").read_text() == "new"


def test_a_killed_jobs_draft_is_cleared_but_its_backup_is_kept(earlier):
    (earlier / DRAFT).mkdir()
    (earlier / DRAFT / "a.txt").write_text("half")
    produce(earlier, "new")
    assert not (earlier / DRAFT).exists()
    (earlier / REPLACED).mkdir()
    with pytest.raises(InputError, match="earlier files are in"):
        produce(earlier, "newer")


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(InputError, match="is not a folder"):
        produce(tmp_path / "out", "new")
