"""The errors that a user is meant to read."""

import difflib
from collections.abc import Callable, Iterable
from typing import TypeVar

Result = TypeVar("Result")


class InputError(ValueError):
    """A ``ValueError`` for bad input. Each of its ``args`` names one fault and its fix.

    Examples
    --------
    >>> try:
    ...     hybrid_mpi.run({"mock": 5}, "out.h5")
    ... except hybrid_mpi.InputError as error:
    ...     print(error)
    mock: unknown key. Did you mean 'mocks'?
    """

    exit_code = 2

    def __str__(self) -> str:
        return "\n".join(self.args)


class RunError(RuntimeError):
    """A ``RuntimeError`` for work that cannot be finished, through no fault of the input.

    Examples
    --------
    >>> def run_what_can_be_run(config, output):
    ...     try:
    ...         return hybrid_mpi.run(config, output)
    ...     except hybrid_mpi.RunError:
    ...         return hybrid_mpi.Results(output)  # the finished rows are kept
    """

    exit_code = 1


def attempt(faults: list[str], step: Callable[[], Result]) -> Result | None:
    """Run a step and note its faults, so that the user sees all of them at once."""
    try:
        return step()
    except InputError as error:
        faults.extend(error.args)
        return None


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that names the valid word nearest to `word`, or else all of them."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from: {', '.join(by_lower.values())}."
