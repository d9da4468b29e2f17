"""The auto-spectra, cross-spectra and shared shot noise that the mocks of several shells are to have."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations

import numpy as np

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.common.shell_names import pair_label
from hybrid_mpi.config.shells import Cosmology, GaussianRedshifts, RedshiftTable, Shell
from hybrid_mpi.methods.peers.deprojection import least_squares_filters
from hybrid_mpi.sky.correlations import Pair, as_matrix, by_pair, excess_correlation, nearest_possible
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.pixel_window import pixel_window
from hybrid_mpi.sky.redshift import shell_weight
from hybrid_mpi.sky.smooth_coherence import ObservedField, matching_spectra
from hybrid_mpi.sky.theory import Galaxies, Theory, theory_spectra
from hybrid_mpi.survey.prepared import InputRecord, Survey

REACH, POINTS = 5.0, 401  # of a Gaussian, in σ; it is cut at z = 0
NAMED = 5  # the most pairs that a note lists
SAME_SAMPLE = 0.99  # a correlation of the shot noise above which two shells are the same galaxies


def load_redshifts(
    source: GaussianRedshifts | RedshiftTable, key: str, record: InputRecord
) -> tuple[Floats, Floats]:
    """Return z and n(z), whose integral is 1, and record how they were read."""
    if isinstance(source, GaussianRedshifts):
        centre, width = source.centre, source.width
        z: Floats = np.linspace(max(centre - REACH * width, 0), centre + REACH * width, POINTS)
        nz, read_as = shell_weight(z, centre=centre, width=width), ""
    else:
        from hybrid_mpi.files.redshifts import RedshiftFile  # brings in the slow file readers
        from hybrid_mpi.files.tables import source_digest

        file = RedshiftFile(source, key)
        z, nz, read_as = file.z, file.nz, f" Read from {source.path.name}: {'; '.join(file.read_as)}."
        record.warnings += [f"{key}: {source.path.name}: {text}" for text in file.warnings]
        record.hashes[key] = source_digest(source)
    nz = nz / np.trapezoid(nz, z)
    mean = np.trapezoid(z * nz, z)
    rms = np.sqrt(np.trapezoid((z - mean) ** 2 * nz, z))
    record.notes.append(f"{key}: mean {mean:.4g}, rms {rms:.3g}.{read_as}")
    record.redshifts[key] = z, nz
    return z, nz


def load_theory(
    shells: Mapping[str, Shell],
    cosmology: Cosmology | None,
    nside: int,
    record: InputRecord,
    lensing: Sequence[str] = (),
) -> Theory | None:
    """Compute the spectra of the shells that have a bias, with the pixel window."""
    faults: list[str] = []
    galaxies = {}
    for name, shell in shells.items():
        if shell.redshift:
            found = attempt(
                faults, partial(load_redshifts, shell.redshift, f"shells.{name}.redshift", record)
            )
            if found and shell.bias:
                galaxies[name] = Galaxies(*found, shell.bias, shell.magnification)
    if faults:
        raise InputError(*faults)
    if not galaxies:
        return None
    settings = (cosmology or Cosmology()).model_dump()
    theory, window = theory_spectra(galaxies, 3 * nside - 1, lensing, **settings), pixel_window(nside) ** 2
    listed = ", ".join(f"{key} = {str(value).lower()}" for key, value in settings.items())
    record.notes.append(f"Theory for {', '.join(galaxies)}, times the pixel window: {listed}.")

    def windowed(spectra: Mapping[Pair, Floats]) -> dict[Pair, Floats]:
        return {pair: window * spectrum for pair, spectrum in spectra.items()}

    derivatives = {name: windowed(spectra) for name, spectra in theory.derivatives.items()}
    return Theory(windowed(theory.spectra), windowed(theory.without_f_nl), derivatives)


def load_cross_spectra(
    shells: Mapping[str, Shell],
    surveys: Mapping[str, Survey],
    shared: Mapping[Pair, float],
    theory: Theory | None,
    record: InputRecord,
) -> dict[Pair, Floats]:
    """Take cross-spectra from tables, else theory, else the counts. A set that no sky has is refused."""
    autos = {name: survey.spectrum for name, survey in surveys.items()}
    cross, independent, counted = {}, [], []
    faults: list[str] = []
    for a, b in combinations(shells, 2):
        if b in shells[a].cross or a in shells[b].cross:
            from hybrid_mpi.files.spectra.reader import read_cross_spectrum  # brings in the slow file readers

            owner, other = (a, b) if b in shells[a].cross else (b, a)
            key, scale = f"shells.{owner}.cross.{other}", np.sqrt(autos[a] * autos[b])
            if table := attempt(faults, partial(read_cross_spectrum, shells[owner].cross[other], scale, key)):
                cross[a, b], record.hashes[key] = table.cl, table.sha256
                record.notes += table.notes
                record.warnings += table.warnings
        elif theory and (a, b) in theory.spectra:
            cross[a, b] = theory.spectra[a, b] * over_theory(autos, theory, (a, b))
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
        record.notes.append("Cross-spectra between counts are measured from the maps, less every template.")
    if independent and not any(shell.mock_maps for shell in shells.values()):
        more = f" and {len(independent) - NAMED} more" if len(independent) > NAMED else ""
        record.notes.append(
            f"No cross-spectrum is given for {', '.join(independent[:NAMED])}{more}: it is 0."
        )
    names = list(shells)
    matrix = _possible(names, as_matrix(names, {(a, a): autos[a] for a in names} | cross), record)
    return {(a, b): spectrum for (a, b), spectrum in by_pair(names, matrix).items() if a != b}


def _without_templates(survey: Survey) -> ObservedField:
    assert survey.counts is not None
    footprint, templates = survey.footprint, survey.templates
    mean = footprint.per_whole_pixel(survey.counts)
    seen = Observation.from_counts(survey.counts, footprint, mean, survey.count_variance)
    fitted = least_squares_filters(templates, footprint.weights) @ seen.density @ templates
    return ObservedField(footprint, Observation(seen.density - fitted, seen.noise), survey.spectrum)


def derivatives_for(autos: Mapping[str, Floats], theory: Theory | None) -> dict[str, dict[Pair, Floats]]:
    """Scale theory's derivatives to these auto-spectra. There are none unless it knows every shell."""
    if theory is None or any((name, name) not in theory.spectra for name in autos):
        return {}
    return {
        parameter: {pair: values * over_theory(autos, theory, pair) for pair, values in own.items()}
        for parameter, own in theory.derivatives.items()
    }


def over_theory(autos: Mapping[str, Floats], theory: Theory, pair: Pair) -> Floats:
    """√(C_aa C_bb) over theory's: 1 unless a table has taken its place."""
    a, b = pair
    given, own = np.sqrt(autos[a] * autos[b]), np.sqrt(theory.spectra[a, a] * theory.spectra[b, b])
    return np.divide(given, own, out=np.zeros_like(own), where=own > 0)


def _possible(names: list[str], matrix: Floats, record: InputRecord) -> Floats:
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
    record.warnings.append(
        f"{finding} That looks like noise, so the cross-spectra were moved to the nearest that are possible; "
        "the result file holds them as pairs/spectrum."
    )
    return nearest_possible(matrix)


def load_sharing(shells: Mapping[str, Shell], record: InputRecord) -> dict[Pair, float]:
    """Find each pair's correlation of shot noise, from the config or else from the files of their counts."""
    order, unknown = list(shells).index, []
    shared = {
        (min(name, other, key=order), max(name, other, key=order)): value
        for name, shell in shells.items()
        for other, value in shell.shared.items()
    }
    for a, b in combinations(shells, 2):
        first, second, fix = shells[a].counts, shells[b].counts, f"shells.{b}.shared.{a}"
        if first is None or second is None:
            continue
        from hybrid_mpi.files.maps.sharing import NEGLIGIBLE, stated_sharing  # brings in the slow readers

        if (a, b) not in shared:
            if (stated := stated_sharing(first, second)) is None:
                unknown.append(pair_label((a, b)))
                continue
            shared[a, b] = stated.value
            if stated.doubt:
                record.warnings.append(
                    f"The shot noise of {a} and {b} is taken to have a correlation of {stated.value:.3g}: "
                    f"{stated.doubt}. Make both maps in one `hybrid-mpi maps`, with a --shell-cut for each, "
                    f"or give {fix}."
                )
        if shared[a, b] > SAME_SAMPLE:
            record.warnings.append(f"{a} and {b} hold the same galaxies. Keep only one in a likelihood.")
        elif shared[a, b] > NEGLIGIBLE:
            record.notes.append(f"The shot noise of {a} and {b} has a correlation of {shared[a, b]:.3g}.")
    if unknown:
        record.notes.append(
            f"No galaxy is taken to be in both maps of {', '.join(unknown)}. "
            "If some are, give shells.NAME.shared."
        )
    return shared
