import gc
import os
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings

from hybrid_mpi.common.process import limit_threads
from tools.support import undrawn, warm_start
from tools.support.commands import hybrid_mpi, write_config
from tools.support.small_runs import small_config

limit_threads(1)
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parent.parent
SHARED_DATA = ROOT.parent / "shared" / "data"
# The longest files start first, so that no worker ends alone. Those that mostly wait alternate with those
# whose ranks can use the core that this frees.
FIRST = (
    "test_slurm.py",
    "test_stopping.py",
    "test_parallel_runs.py",
    "test_bad_tasks.py",
    "test_clean_resumes.py",
    "test_hosts.py",
    "test_library.py",
    "test_isolation.py",
    "test_real_surveys.py",
    "test_inputs_in_commands.py",
    "test_adaptive.py",
    "test_clean_map.py",
    "test_clean_shells.py",
    "test_honest_errors.py",
    "test_clean_command.py",
    "test_installation.py",
    "test_huge_tasks.py",
    "test_fit.py",
)


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would start with the files that have the most tests


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: FIRST.index(item.path.name) if item.path.name in FIRST else len(FIRST))


def skip_unless(available, reason):
    """Skip on a user's machine; fail in CI, where every test must run."""
    if not available:
        (pytest.fail if os.environ.get("HYBRID_MPI_REQUIRE_ALL_TESTS") else pytest.skip)(reason)


@pytest.fixture(scope="session", autouse=True)
def spared_work():
    undrawn.install()
    warm_start.enable()
    gc.freeze()  # spares every later collection a walk through all the libraries


@pytest.fixture(scope="module", autouse=True)
def variables_put_back(spared_work):
    """A variable that a library sets, as TreeCorr does, would deny every later file its warm starts."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture
def drawn():
    """The test's reports hold their figures, as those from a new interpreter do."""
    with undrawn.drawing():
        yield


@pytest.fixture(scope="session")
def shared_data():
    skip_unless(SHARED_DATA.is_dir(), "the reference data, ../shared/data, is not beside the checkout")
    return SHARED_DATA


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The result of `small_config()`, from one process."""
    folder = tmp_path_factory.mktemp("undisturbed")
    hybrid_mpi("run", write_config(folder / "run.toml", small_config()), "-o", folder / "out.h5", expect=0)
    return folder / "out.h5"


@pytest.fixture
def run_small(tmp_path):
    """Runs `small_config(**changes)` into the test's out.h5."""

    def run(*args, changes=None, expect=0, output="out.h5", **options):
        config = write_config(tmp_path / "run.toml", small_config(**changes or {}))
        return hybrid_mpi("run", config, "-o", tmp_path / output, *args, expect=expect, **options)

    return run


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out.h5"
