"""Additive and multiplicative systematics in galaxy maps.

The names in `__all__` are the public API. Every submodule is private, and may change.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "1.1.0"

__all__ = [
    "Correction",
    "Flag",
    "InputError",
    "Method",
    "Observation",
    "Options",
    "Quantity",
    "Results",
    "RunError",
    "clean",
    "clean_map",
    "figures",
    "fit",
    "run",
    "theory",
]

# A type checker reads the imports. At run time each name is imported on first use, so that the command line
# starts quickly. tests/test_public_names.py holds that the two branches agree.
if TYPE_CHECKING:
    from hybrid_mpi.analysis import Results
    from hybrid_mpi.common.errors import InputError, RunError
    from hybrid_mpi.common.quantities import Flag, Quantity
    from hybrid_mpi.common.settings import Frozen as Options
    from hybrid_mpi.methods.base import Correction, Method
    from hybrid_mpi.report.figures import figures
    from hybrid_mpi.sky.observation import Observation
    from hybrid_mpi.workflows.clean_map import clean_map
    from hybrid_mpi.workflows.fit import fit
    from hybrid_mpi.workflows.library import clean, run
    from hybrid_mpi.workflows.theory import theory
else:
    _HOMES = {
        "Correction": "hybrid_mpi.methods.base:Correction",
        "Flag": "hybrid_mpi.common.quantities:Flag",
        "InputError": "hybrid_mpi.common.errors:InputError",
        "Method": "hybrid_mpi.methods.base:Method",
        "Observation": "hybrid_mpi.sky.observation:Observation",
        "Options": "hybrid_mpi.common.settings:Frozen",
        "Quantity": "hybrid_mpi.common.quantities:Quantity",
        "Results": "hybrid_mpi.analysis:Results",
        "RunError": "hybrid_mpi.common.errors:RunError",
        "clean": "hybrid_mpi.workflows.library:clean",
        "clean_map": "hybrid_mpi.workflows.clean_map:clean_map",
        "figures": "hybrid_mpi.report.figures:figures",
        "fit": "hybrid_mpi.workflows.fit:fit",
        "run": "hybrid_mpi.workflows.library:run",
        "theory": "hybrid_mpi.workflows.theory:theory",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module, _, attribute = _HOMES[name].partition(":")
        return getattr(importlib.import_module(module), attribute)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
