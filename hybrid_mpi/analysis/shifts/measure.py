"""From a result file to the shift of every parameter, in every scenario and for every method."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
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
from hybrid_mpi.config.for_cleaning import UNCORRECTED

FEW_MOCKS = 20
SCAN_STEP = 1.15
Fits = Mapping[str, tuple[str, ...]]
ByMethod = dict[str, dict[str, Shift]]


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
    """Measure what `Results.shifts` returns. `option` is how a command spells `derivatives`.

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

    designs = [_Design(spectra, parameters, names, sound, guess), *_lensing_design(results, band, shells)]
    fits |= {name: free for design in designs[1:] for name, free in design.fits.items()}
    found: dict[str, ByMethod] = {}
    with results._opened(), np.errstate(all="ignore"):  # a diverged row may hold infinities
        for scenario in dict.fromkeys(results.scenarios if scenarios is None else scenarios):
            diverged = {
                method: spectra.rows._diverged(scenario, method) | (wild or {}).get(method, False)
                for method in methods or results.methods
            }
            parts = [design.shifts(scenario, diverged, skip_diverged) for design in designs]
            found[scenario] = {method: reduce(or_, (part[method] for part in parts)) for method in diverged}
    warnings += [*results.counts().warnings, *_cautions(results, found, skip_diverged)]
    return Shifts(found, spectra.covered, dict(fits), biases, _notes(spectra, fits, biases), warnings)


@dataclass(frozen=True, eq=False)
class _Design:
    """Some spectra, the parameters that act on them, and the fit that each reported parameter comes from."""

    spectra: FittedSpectra
    parameters: Mapping[str, Parameter]
    reported: Sequence[str]
    fits: Fits  # it lacks those of `reported` that the spectra cannot fix
    guess: Floats

    def shifts(self, scenario: str, diverged: Mapping[str, Booleans], skip_diverged: bool) -> ByMethod:
        """The shifts of each method in `diverged`. The first ℓ then rises until each verdict is good."""
        reference = self.spectra.reference(scenario)
        cleaned = {method: self.spectra.cleaned(scenario, method) for method in diverged}
        found: ByMethod = {}
        for first in _first_bands(len(self.guess)):
            waiting = {
                method: values
                for method, values in cleaned.items()
                if not first or any(_may_improve(shift) for shift in found[method].values())
            }
            for method, shifts in self._from(first, reference, waiting, diverged, skip_diverged).items():
                whole = found.setdefault(method, shifts)
                for name, shift in shifts.items():
                    if shift.verdict == "good" and whole[name].good_from_ell is None:
                        whole[name] = replace(whole[name], good_from_ell=int(self.spectra.lower[first]))
        return found

    def _from(
        self,
        first: int,
        reference: Floats,
        cleaned: Mapping[str, Floats],
        diverged: Mapping[str, Booleans],
        skip_diverged: bool,
    ) -> ByMethod:
        """The shifts in a fit that starts at the band `first`."""
        if not cleaned:
            return {}
        names, guess = list(self.parameters), self.guess[first:]
        parameters = [replace(own, derivative=own.derivative[:, first:]) for own in self.parameters.values()]
        places = {free: [names.index(name) for name in free] for free in self.fits.values() if len(reference)}
        places = {
            free: at for free, at in places.items() if not are_degenerate([parameters[i] for i in at], guess)
        }
        fit = LinearFit(reference[..., first:], parameters, guess)
        errors = {free: fit.errors(together) for free, together in places.items()}
        found: ByMethod = {}
        for method, values in cleaned.items():
            kept = ~(diverged[method] & skip_diverged)
            numbers = {
                free: np.array([*fit.shifts(values[..., first:], kept, together), *errors[free]])
                for free, together in places.items()
            }
            counts = int(kept.sum()), int(diverged[method][kept].sum()), int((~kept).sum())
            known = {
                name: numbers[free][:, free.index(name)].tolist()
                for name, free in self.fits.items()
                if free in places
            }
            shifts = {name: Shift(*(*known.get(name, (np.nan,) * 5), *counts)) for name in self.reported}
            found[method] = {name: _with_debiased_cost(own, method) for name, own in shifts.items()}
        return found


def _first_bands(count: int) -> list[int]:
    """Every one of the first few bands, and then ever wider steps, since each costs a whole fit."""
    return sorted({int(SCAN_STEP**power) - 1 for power in range(100) if SCAN_STEP**power < count + 1})


def _may_improve(shift: Shift) -> bool:
    return shift.good_from_ell is None and shift.verdict in ("marginal", "too large")


def _with_debiased_cost(shift: Shift, method: str) -> Shift:
    """Subtracting the mean shift leaves its error. Without a cleaning there is nothing to make mocks of."""
    left = shift if method == UNCORRECTED else replace(shift, shift=shift.shift_error)
    return replace(shift, debiased_cost=left.cost)


def _lensing_design(results: Rows, band: Band | None, shells: Sequence[str] | None) -> list[_Design]:
    """The lensing amplitudes, fitted with the biases to the shells' pairs and their crosses with lensing."""
    if not (lensing := named.lensing_maps(results)):
        return []
    spectra = FittedSpectra(results, band, shells, lensing)
    parameters = named.own_parameters(spectra)[0]
    amplitudes = [name for name in named.amplitude_names(lensing) if parameters[name].derivative.any()]
    free = (*amplitudes, *named.bias_names(spectra.shells))
    return [_Design(spectra, parameters, amplitudes, dict.fromkeys(amplitudes, free), spectra.guess())]


def _cautions(results: Rows, found: Mapping[str, ByMethod], skipped: bool) -> Iterator[str]:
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
