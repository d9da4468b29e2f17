"""From a result file to the shift of every parameter, in every scenario and for every method."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hybrid_mpi.analysis.residuals import Band
from hybrid_mpi.analysis.rows import Rows
from hybrid_mpi.analysis.shifts import parameters as named
from hybrid_mpi.analysis.shifts.fit import MOCKS_A_BANDPOWER, LinearFit, Parameter, are_degenerate
from hybrid_mpi.analysis.shifts.outcome import Shift, Shifts
from hybrid_mpi.analysis.shifts.parameters import FittedSpectra
from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.common.errors import InputError

FEW_MOCKS = 20
Fits = Mapping[str, tuple[str, ...]]


def measure_shifts(
    results: Rows,
    band: Band | None = None,
    *,
    derivatives: Mapping[str, Any] | None = None,
    together: Sequence[str] | None = None,
    scenarios: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    shells: Sequence[str] | None = None,
    skip_diverged: bool = False,
    option: str | None = None,
    wild: Mapping[str, Booleans] | None = None,
) -> Shifts:
    """As `Results.shifts`. `option` is how a command spells `derivatives`.

    `wild` marks, by method, further mocks of the one scenario that count as diverged.
    """
    spectra = FittedSpectra(results, band, shells)
    parameters, warnings = named.own_parameters(spectra)
    given, said = named.given_parameters(
        spectra, {} if derivatives is None else derivatives, list(parameters), option
    )
    parameters, warnings = parameters | given, warnings + said
    names, biases, guess = list(parameters), named.bias_names(spectra.shells), spectra.guess()
    joint = named.chosen_together(together or (), names, biases)
    fits = named.fits(names, biases, joint)

    where = "ℓ {}–{}".format(*spectra.covered)
    sound = dict(fits)
    for free in dict.fromkeys(fits.values()):
        if are_degenerate([parameters[name] for name in free], guess):
            fault = f"The bandpowers in {where} cannot tell {', '.join(free)} apart"
            if free == joint:
                raise InputError(f"{fault}. Fit fewer of them together, or widen the range of ℓ.")
            warnings.append(f"{fault}, so that fit is left out. Widen the range of ℓ.")
            sound = {name: other for name, other in sound.items() if other != free}

    methods = list(dict.fromkeys(methods or results.methods))
    with results._opened(), np.errstate(all="ignore"):  # a diverged row may hold infinities
        found = {
            scenario: _of_scenario(
                spectra, guess, parameters, sound, scenario, methods, skip_diverged, wild or {}
            )
            for scenario in dict.fromkeys(results.scenarios if scenarios is None else scenarios)
        }
    warnings += [*results.counts().warnings, *_cautions(results, found, skip_diverged)]
    return Shifts(found, spectra.covered, dict(fits), biases, _notes(spectra, fits, biases), warnings)


def _of_scenario(
    spectra: FittedSpectra,
    guess: Floats,
    parameters: Mapping[str, Parameter],
    fits: Fits,
    scenario: str,
    methods: Sequence[str],
    skip_diverged: bool,
    wild: Mapping[str, Booleans],
) -> dict[str, dict[str, Shift]]:
    reference, names = spectra.reference(scenario), list(parameters)
    places = {free: [names.index(name) for name in free] for free in fits.values() if len(reference)}
    fit = LinearFit(reference, list(parameters.values()), guess)
    errors = {free: fit.errors(together) for free, together in places.items()}
    found: dict[str, dict[str, Shift]] = {}
    for method in methods:
        diverged = spectra.rows._diverged(scenario, method) | wild.get(method, False)
        kept = ~(diverged & skip_diverged)
        cleaned = spectra.cleaned(scenario, method)
        numbers = {
            free: np.array([*fit.shifts(cleaned, kept, places[free]), *errors[free]]) for free in places
        }
        counts = int(kept.sum()), int(diverged[kept].sum()), int((~kept).sum())
        unknown = dict.fromkeys(names, (np.nan,) * 5)
        known = {
            name: numbers[free][:, free.index(name)].tolist() for name, free in fits.items() if free in places
        }
        found[method] = {name: Shift(*(*own, *counts)) for name, own in (unknown | known).items()}
    return found


def _cautions(
    results: Rows, found: Mapping[str, Mapping[str, Mapping[str, Shift]]], skipped: bool
) -> Iterator[str]:
    counts = [
        f"{method} in {count} of {results.counts(scenario).done} mocks of {scenario}"
        for scenario, methods in found.items()
        for method, parameters in methods.items()
        if (count := parameters[named.AMPLITUDE].diverged + parameters[named.AMPLITUDE].skipped)
    ]
    if counts:
        fate = "are left out, which flatters it" if skipped else "are included, and dominate its numbers"
        more = f", and {len(counts) - 5} more" if counts[5:] else ""
        yield f"Mocks in which a method diverged {fate}: {'; '.join(counts[:5])}{more}."
    fewest = min(filter(None, (results.counts(scenario).done for scenario in found)), default=FEW_MOCKS)
    if fewest == 1:
        yield "One mock gives no σ and no scatter. Run more."
    elif fewest < FEW_MOCKS:
        yield (
            f"With {fewest} mocks, σ and the scatter are each uncertain by {(2 * fewest - 2) ** -0.5:.0%} or "
            f"more, and so are the verdicts. Run at least {FEW_MOCKS}."
        )


def _notes(spectra: FittedSpectra, fits: Fits, biases: Sequence[str]) -> list[str]:
    def listed(names: Sequence[str]) -> str:
        if len(biases) > 1 and set(biases) <= set(names):
            names = [*(name for name in names if name not in biases), "every shell's bias"]
        return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

    bands, pairs = spectra.level.shape[::-1]
    notes = [
        f"The fits take {bands} bandpower{'s' * (bands > 1)} in ℓ {spectra.covered[0]}–{spectra.covered[1]}"
        + (f", of each of the {pairs} auto- and cross-spectra" if pairs > 1 else "")
        + (f" of {', '.join(spectra.shells)}." if any(spectra.shells) else "."),
        f"They are weighed as for a Gaussian field, or from {MOCKS_A_BANDPOWER * bands * pairs} mocks on "
        "by the mocks' own covariance.",
        "The amplitude is a fractional change of every C_ℓ, and a bias is Δb/b. No fit can hold both.",
    ]
    if alone := [name for name, free in fits.items() if len(free) == 1]:
        notes.append(f"Fitted alone, with all else fixed: {listed(alone)}.")
    for free in dict.fromkeys(free for free in fits.values() if len(free) > 1):
        own = [name for name in free if fits[name] == free]
        others = [name for name in free if name not in own]
        notes.append(
            f"Fitted with {listed(others)} free: {listed(own)}."
            if others
            else f"Fitted together: {listed(own)}."
        )
    return notes
