"""The flexible method. docs/flexible.md describes it."""

from hybrid_mpi.methods.flexible.method import Flexible

METHOD = Flexible
