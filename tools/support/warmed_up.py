"""Importing this readies a process to be forked for any command. It must start neither MPI nor a thread."""

import gc
import importlib

from hybrid_mpi.common.kernels import warm_up
from tools.support import undrawn

for name in (
    "hybrid_mpi.cli",
    "hybrid_mpi.workflows.run",
    "hybrid_mpi.workflows.check",
    "hybrid_mpi.workflows.clean",
    "hybrid_mpi.report.cleaning.pages",
    "hybrid_mpi.report.ensemble.pages",
):
    importlib.import_module(name)
undrawn.install()
warm_up()
gc.freeze()  # or each fork's collector would touch, and so copy, all of this
