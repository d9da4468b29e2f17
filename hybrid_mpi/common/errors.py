"""The errors that a user is meant to read."""

import difflib
from collections.abc import Callable, Iterable
from typing import TypeVar

Result = TypeVar("Result")


class InputError(ValueError):
    """Bad input. Each argument is one fault, with its cause and its fix."""

    exit_code = 2

    def __str__(self) -> str:
        return "\n".join(self.args)


class RunError(RuntimeError):
    """A run cannot go on, through no fault of its input. Commands print it without a traceback."""

    exit_code = 1


def attempt(faults: list[str], step: Callable[[], Result]) -> Result | None:
    """Run a step and note its faults, so that the user sees all of them at once."""
    try:
        return step()
    except InputError as error:
        faults.extend(error.args)
        return None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the valid word nearest to `word`, or else all of them."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from: {', '.join(by_lower.values())}."
