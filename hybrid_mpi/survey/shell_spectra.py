"""The auto- and cross-spectra that the mocks of several shells are asked to have."""

from collections.abc import Mapping
from functools import partial
from itertools import combinations

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.shells import Cosmology, Shell
from hybrid_mpi.methods.peers.projection import least_squares_filters
from hybrid_mpi.sky.correlations import Pair, as_matrix, by_pair, excess_correlation, nearest_possible
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.sky.smooth_coherence import ObservedField, matching_spectra
from hybrid_mpi.sky.theory import Galaxies, Theory, theory_spectra
from hybrid_mpi.survey.account import Account
from hybrid_mpi.survey.prepared import Survey
from hybrid_mpi.survey.redshifts import load_redshifts

NAMED = 5


def load_theory(
    shells: Mapping[str, Shell], cosmology: Cosmology | None, nside: int, account: Account
) -> Theory | None:
    """That of the shells which have a bias, with the pixel window."""
    faults: list[str] = []
    galaxies = {}
    for name, shell in shells.items():
        if shell.redshift:
            found = attempt(
                faults, partial(load_redshifts, shell.redshift, f"shells.{name}.redshift", account)
            )
            if found and shell.bias:
                galaxies[name] = Galaxies(*found, shell.bias)
    if faults:
        raise InputError(*faults)
    if not galaxies:
        return None
    settings = (cosmology or Cosmology()).model_dump()
    theory, window = theory_spectra(galaxies, 3 * nside - 1, **settings), pixel_window(nside) ** 2
    listed = ", ".join(f"{key} = {str(value).lower()}" for key, value in settings.items())
    account.notes.append(f"Theory for {', '.join(galaxies)}, times the pixel window: {listed}.")

    def windowed(spectra: Mapping[Pair, Floats]) -> dict[Pair, Floats]:
        return {pair: window * spectrum for pair, spectrum in spectra.items()}

    derivatives = {name: windowed(spectra) for name, spectra in theory.derivatives.items()}
    return Theory(windowed(theory.spectra), windowed(theory.without_f_nl), derivatives)


def load_cross_spectra(
    shells: Mapping[str, Shell],
    surveys: Mapping[str, Survey],
    shared: Mapping[Pair, float],
    theory: Theory | None,
    account: Account,
) -> dict[Pair, Floats]:
    """From tables, or else from theory, or else from the counts. Refuses a set that no sky can have."""
    autos = {name: survey.spectrum for name, survey in surveys.items()}
    cross, independent, counted = {}, [], []
    faults: list[str] = []
    for a, b in combinations(shells, 2):
        if b in shells[a].cross or a in shells[b].cross:
            from hybrid_mpi.files.spectra.cross import read_cross_spectrum  # brings in the slow file readers

            owner, other = (a, b) if b in shells[a].cross else (b, a)
            key, scale = f"shells.{owner}.cross.{other}", np.sqrt(autos[a] * autos[b])
            if table := attempt(faults, partial(read_cross_spectrum, shells[owner].cross[other], scale, key)):
                cross[a, b], account.hashes[key] = table.cl, table.sha256
                account.notes += table.notes
                account.warnings += table.warnings
        elif theory and (a, b) in theory.spectra:
            cross[a, b] = theory.spectra[a, b] * _over_theory(autos, theory, (a, b))
        elif shells[a].counts and shells[b].counts:
            counted.append((a, b))
        else:
            independent.append(f"{a}*{b}")
    if faults:
        raise InputError(*faults)
    if counted:
        fields = {name: _without_templates(surveys[name]) for name in shells if shells[name].counts}
        measured = matching_spectra(fields, shared)
        cross |= {pair: measured[pair] for pair in counted}
        account.notes.append("Cross-spectra between counts are measured from the maps, less every template.")
    if independent and not any(shell.mock_maps for shell in shells.values()):
        more = f" and {len(independent) - NAMED} more" if len(independent) > NAMED else ""
        account.notes.append(
            f"No cross-spectrum is given for {', '.join(independent[:NAMED])}{more}: it is 0."
        )
    names = list(shells)
    matrix = _possible(names, as_matrix(names, {(a, a): autos[a] for a in names} | cross), account)
    return {(a, b): spectrum for (a, b), spectrum in by_pair(names, matrix).items() if a != b}


def _without_templates(survey: Survey) -> ObservedField:
    assert survey.counts is not None
    footprint, templates = survey.footprint, survey.templates
    mean = footprint.per_whole_pixel(survey.counts)
    seen = Observation.from_counts(survey.counts, footprint, mean, survey.count_variance)
    fitted = least_squares_filters(templates, footprint.weights) @ seen.density @ templates
    return ObservedField(footprint, Observation(seen.density - fitted, seen.noise), survey.spectrum)


def derivatives_for(autos: Mapping[str, Floats], theory: Theory | None) -> dict[str, dict[Pair, Floats]]:
    """Theory's, scaled to these auto-spectra. None unless it knows every shell, since all would respond."""
    if theory is None or any((name, name) not in theory.spectra for name in autos):
        return {}
    return {
        parameter: {pair: values * _over_theory(autos, theory, pair) for pair, values in own.items()}
        for parameter, own in theory.derivatives.items()
    }


def _over_theory(autos: Mapping[str, Floats], theory: Theory, pair: Pair) -> Floats:
    """√(C_aa C_bb) over theory's: 1 unless a table has taken its place."""
    a, b = pair
    given, own = np.sqrt(autos[a] * autos[b]), np.sqrt(theory.spectra[a, a] * theory.spectra[b, b])
    return np.divide(given, own, out=np.zeros_like(own), where=own > 0)


def _possible(names: list[str], matrix: Floats, account: Account) -> Floats:
    if (excess := excess_correlation(matrix)) is None:
        return matrix
    others = "" if abs(excess.correlation) > 1 else ", which the other pairs do not allow"
    finding = (
        f"shells: the spectra are not positive semi-definite at {len(excess.ell)} multipole(s) from ℓ = "
        f"{excess.ell[0]} to {excess.ell[-1]}. At ℓ = {excess.worst_ell}, "
        f"{'*'.join(names[field] for field in excess.fields)} has a correlation coefficient of "
        f"{excess.correlation:.3f}{others}."
    )
    if not excess.only_noise:
        raise InputError(
            f"{finding} No sky has such spectra. Check that the tables share one convention and one pixel "
            "window, and give every cross-spectrum that is not small: one that is left out is zero."
        )
    account.warnings.append(
        f"{finding} That looks like noise, so the cross-spectra were moved to the nearest that are possible; "
        "the result file holds them as pairs/spectrum."
    )
    return nearest_possible(matrix)
