import os
from pathlib import Path

import pytest
from hypothesis import settings

from hybrid_mpi.common.process import limit_threads
from tools.support import warm_start
from tools.support.commands import hybrid_mpi, write_config
from tools.support.small_runs import small_config

limit_threads(1)
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parent.parent
SHARED_DATA = ROOT.parent / "shared" / "data"


def skip_unless(available, reason):
    """Skip on a user's machine; fail in CI, where every test must run."""
    if not available:
        (pytest.fail if os.environ.get("HYBRID_MPI_REQUIRE_ALL_TESTS") else pytest.skip)(reason)


@pytest.fixture(scope="session", autouse=True)
def warm_starts():
    warm_start.enable()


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
