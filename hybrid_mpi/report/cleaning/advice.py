"""What a cleaning's report tells its reader to do next, and its shells' warnings without their repeats."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from hybrid_mpi.cleaning.result import CleanedShell
from hybrid_mpi.config.clean import DEFAULT_METHOD

SECOND_OPINION = "forest"  # It shares no assumption with the default about the shape of a response.
_NUMBER = re.compile(r"(?<![\w-])[-+−]?\d[\d.,]*(?:e[-+]?\d+)?")


def next_steps(shells: Sequence[CleanedShell], *, passed: bool) -> list[str]:
    """Say what to do with these shells, given their null tests and what the config has already tried."""
    if any("made_worse" in x.flags or any(test.trend == "worse" for test in x.tests.failed) for x in shells):
        return ["Do not use this result as it is: cleaning made a map worse.", *_remedies(shells)]
    if not passed:
        return [
            *_remedies(shells),
            "If a test still fails, leave the first bands out of your fit. The errors do not allow for what "
            "is left.",
        ]
    weighted = all(shell.observed.config.clean.catalogue for shell in shells)
    return [
        "Use the weights of your catalogue's rows, or the corrected map."
        if weighted
        else "Use the corrected map. To get a weight for each galaxy, give its file as `catalogue`.",
        "Fit a model to spectra.sacc, as `hybrid-mpi fit` does."
        if all(shell.observed.redshifts for shell in shells)
        else "To fit a model with `hybrid-mpi fit`, give each map a [shells.NAME] table with its redshift.",
    ]


def _remedies(shells: Sequence[CleanedShell]) -> Iterator[str]:
    failed = [shell for shell in shells if shell.tests.failed or "made_worse" in shell.flags]
    if not failed:
        yield "Some shells correlate more than theory allows. Check their n(z), or add a missing template."
        return
    tests = [test for shell in failed for test in shell.tests.failed]
    others = [test for test in tests if "clean.dipole" not in test.warning]
    if len(others) < len(tests):
        yield "Set `clean.dipole = true`. A dipole would explain a failed test, and it may be real."
        if not others:
            return
    yield from _other_method(failed)
    kinds = {test.place[0] for test in others}
    if trends := ", ".join(dict.fromkeys(test.name for test in others if test.place[0] == "templates")):
        yield f"Mask the sky with extreme values of {trends}, or add a template that traces it better."
    elif kinds - {"pieces"}:
        yield "Look at the map after cleaning. Mask what still stands out, or add a template that traces it."
    if "pieces" in kinds:
        yield "If the pieces of the footprint were observed differently, give their labels as `sky.regions`."


def _other_method(failed: Sequence[CleanedShell]) -> Iterator[str]:
    """Suggest a method, but none that has already failed on these shells."""
    tried = dict.fromkeys([failed[0].fit.method, *failed[0].comparison])
    passing = [
        name
        for name in list(tried)[1:]
        if all(not isinstance(x := shell.comparison[name], str) and not x.tests.failed for shell in failed)
    ]
    if passing:
        yield f"Try `--method {passing[0]}`, which passes the tests in the comparison."
    elif DEFAULT_METHOD not in tried:
        yield f"Try `--method {DEFAULT_METHOD}`, the default, which also fits bends and interactions."
    elif SECOND_OPINION not in tried:
        yield f"Add `--compare {SECOND_OPINION}`, to see whether a method of another kind does better."


class SharedWarning(NamedTuple):
    """A warning as the first of its `shells` has it. The others' may differ in their numbers."""

    text: str
    shells: list[str]
    identical: bool


def shared_warnings(warnings: Mapping[str, Sequence[str]]) -> list[SharedWarning]:
    """Join the warnings, given by shell, that differ in no more than their numbers and their shell's name."""
    kinds: dict[tuple[str, int], dict[str, str]] = {}
    for name, texts in warnings.items():
        forms = [_NUMBER.sub("#", re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "#", text)) for text in texts]
        for at, (form, text) in enumerate(zip(forms, texts, strict=True)):
            # Two like warnings of one shell are about two things, so they stay apart.
            kinds.setdefault((form, forms[:at].count(form)), {})[name] = text
    return [SharedWarning(next(iter(x.values())), list(x), len(set(x.values())) == 1) for x in kinds.values()]
