"""What a part of a task is expected to cost, before it is run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Demand:
    """The `seconds` are CPU time on a server core of about 2022, and good to a factor of two or three."""

    seconds: float = 0.0
    memory: float = 0.0  # bytes
    untouched: float = 0.0  # further bytes that are allocated but never written, which only a ulimit counts
