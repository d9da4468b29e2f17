"""Keeps what `clean` has read and prepared, so that a resumed job need not do that work again."""

import hashlib
import json
import os
import pickle
import time
from contextlib import suppress
from pathlib import Path

from hybrid_mpi.cleaning.surveys import Surveys
from hybrid_mpi.common.safe_writing import replacing
from hybrid_mpi.config.for_cleaning import for_cleaning, shell_configs
from hybrid_mpi.config.settings import Config
from hybrid_mpi.methods.plugins import plugin_sources
from hybrid_mpi.products.clean_folder import input_files
from hybrid_mpi.workflows.header import package_versions

WORTH_KEEPING = 10.0  # seconds of set-up; a shorter one is quicker to repeat than to write


class KeptSetUp:
    """The set-up of `config` in the folder `checkpoints`. A change to any input file renames it."""

    def __init__(self, config: Config, checkpoints: Path, weights_only: bool = False) -> None:
        table, methods = config.as_table(), for_cleaning(config).methods
        skies = [own.sky.mock_maps for own in shell_configs(config).values() if own.sky.mock_maps]
        paths = [*input_files(table), *(own.path_of(mock) for own in skies for mock in range(config.mocks))]
        states = [path.stat() for path in paths if path.exists()]
        files = [(state.st_size, state.st_mtime_ns, state.st_ctime_ns) for state in states]
        facts = [table, weights_only, files, package_versions(), plugin_sources(methods, config.plugins)]
        name = hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:32]
        self._path = checkpoints / f"set-up-{name}.pickle"
        self._started, self._found = time.monotonic(), False

    def load(self) -> Surveys | None:
        """Load the set-up. None unless an earlier job has kept it whole."""
        with suppress(Exception), self._path.open("rb") as file:
            # A pickle can run code, so only one that no other user could have written is trusted.
            if (state := os.fstat(file.fileno())).st_uid == os.getuid() and not state.st_mode & 0o022:
                surveys, self._found = pickle.load(file), True
                return surveys
        return None

    def save(self, surveys: Surveys) -> None:
        """Keep the set-up for a later job.

        If this fails, for want of space or because a plug-in cannot be pickled, nothing is kept.
        """
        if self._found or time.monotonic() - self._started < WORTH_KEEPING:
            return
        with suppress(Exception), replacing(self._path) as draft, draft.open("wb") as file:
            draft.chmod(0o600)
            pickle.dump(surveys, file, protocol=5)
