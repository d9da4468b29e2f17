"""A type checker sees the same public names as a running program does."""

import ast
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ROOT

import hybrid_mpi


def test_the_names_for_a_type_checker_are_those_that_load():
    tree = ast.parse(Path(hybrid_mpi.__file__).read_text("utf-8"))
    (branch,) = (node for node in tree.body if isinstance(node, ast.If))
    declared = {
        alias.asname or alias.name: getattr(importlib.import_module(line.module), alias.name)
        for line in branch.body
        for alias in line.names
    }
    assert declared == {name: getattr(hybrid_mpi, name) for name in hybrid_mpi.__all__}
    assert set(hybrid_mpi.__all__) <= set(dir(hybrid_mpi))


@pytest.mark.slow
def test_mypy_knows_each_name_and_finds_a_users_mistakes(tmp_path):
    lines = [f"reveal_type(hybrid_mpi.{name})" for name in hybrid_mpi.__all__]
    program = tmp_path / "analysis.py"
    program.write_text("\n".join(["import hybrid_mpi", *lines, "hybrid_mpi.claen", "hybrid_mpi.Results(3)"]))
    # In the project's root, mypy reuses the cache that tools/test has filled.
    printed = subprocess.run(
        [sys.executable, "-m", "mypy", program], cwd=ROOT, capture_output=True, text=True
    ).stdout
    revealed = re.findall(r'Revealed type is "(.*)"', printed)
    assert len(revealed) == len(lines), printed
    assert all(kind.startswith(("def (", "Overload(")) for kind in revealed), printed
    assert 'has no attribute "claen"' in printed
    assert 'Argument 1 to "Results" has incompatible type "int"' in printed
