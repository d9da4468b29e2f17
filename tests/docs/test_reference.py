"""The code describes itself: every config key, flag and public name, with an example that works."""

import doctest
import inspect
import re

import numpy as np
import pytest

import hybrid_mpi
from tools.support.reference_pages import (
    commands,
    config_page,
    config_tables,
    descriptions,
    is_table,
    keys_of,
)


def test_every_config_key_is_described():
    """A key that is itself a table is described by that table's keys."""
    tables = config_tables()
    assert {"`[sky]`", "`[shells.NAME]`", "`[forest]`"} <= tables.keys()
    missing = [
        f"{model.__name__}.{key}"
        for model in tables.values()
        for key, field in keys_of(model).items()
        if not descriptions(model).get(key) and not is_table(field)
    ]
    assert not missing, "Put a docstring on the line under each of these fields."


def test_a_keys_row_has_its_default_and_its_description():
    assert re.search(r"^\| `nside` \| `128` \| The resolution of the analysis", config_page(), re.M)


def test_every_flag_is_described():
    missing = [
        f"{command} {action.dest}"
        for command, parser in commands().items()
        for action in parser._actions
        if not action.help
    ]
    assert not missing


@pytest.mark.parametrize("name", [name for name in hybrid_mpi.__all__ if name.islower()])
def test_a_public_function_describes_each_parameter(name):
    function = getattr(hybrid_mpi, name)
    section = inspect.getdoc(function).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    entries = [line.partition(" : ")[0] for line in section.splitlines() if not line.startswith(" ")]
    assert set(", ".join(entries).split(", ")) == set(inspect.signature(function).parameters)


@pytest.mark.slow
@pytest.mark.parametrize("name", hybrid_mpi.__all__)
def test_a_public_name_has_an_example_that_works(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__", "hybrid_mpi": hybrid_mpi, "np": np}
    examples = doctest.DocTestParser().get_doctest(getattr(hybrid_mpi, name).__doc__, names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted
    assert not failed
