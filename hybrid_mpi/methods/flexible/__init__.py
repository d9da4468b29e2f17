"""The flexible method. docs/reference/methods.md describes it."""

from hybrid_mpi.methods.flexible.method import Flexible

METHOD = Flexible
