"""The adaptive method. docs/reference/methods.md describes it."""

from hybrid_mpi.methods.adaptive.method import Adaptive

METHOD = Adaptive
