"""From raw maps on a footprint to a Survey that the methods can use. No I/O."""

from dataclasses import dataclass, field, replace

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.common.console import begin_step, tracked
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.settings import SkySettings
from hybrid_mpi.sky.binning import Binning, binned_nside
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.lognormal import pixel_variance
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms
from hybrid_mpi.survey import templates as template_tools
from hybrid_mpi.survey.edges import depleted_edge
from hybrid_mpi.survey.hot_pixels import find_hot_pixels, hot_pixel_warning
from hybrid_mpi.survey.prepared import InputRecord, Survey
from hybrid_mpi.survey.regions import load_regions

DEFAULT_OUTLIER_SIGMA = 5.0
MIN_PIXELS = 50
MIN_GALAXIES = 50  # in a mock; with fewer, some mocks are empty or have no trend to fit
LARGE_CUT = 0.05
FEWEST_STEPS = 30  # of single precision in a template's σ; rounding is then 1% of that σ


@dataclass
class RawSurvey:
    """Maps as they were read. `prepare_survey` works on it in place."""

    footprint: Footprint
    templates: dict[str, Floats]
    spectrum: Floats | None = None
    counts: Floats | None = None
    count_variance: Floats | None = None
    frame: str | None = None
    simulated: bool = False
    record: InputRecord = field(default_factory=InputRecord)

    def drop(self, pixels: Booleans) -> None:
        if not pixels.any():
            return
        keep, old = ~pixels, self.footprint
        self.footprint = Footprint(old.nside, old.pixels[keep], old.coverage[keep])
        for name, values in self.templates.items():  # one at a time, since they may fill the memory
            self.templates[name] = values[keep]
        self.counts = None if self.counts is None else self.counts[keep]
        self.count_variance = None if self.count_variance is None else self.count_variance[keep]


def prepare_survey(raw: RawSurvey, sky: SkySettings, *, for_weights: bool = False) -> Survey:
    """Mask bad pixels, drop degenerate templates, rescale, standardise, and measure what the config omits.

    With `for_weights`, a large map is spared all that only its mocks would need.
    """
    cuts = {
        "outliers": _outliers(raw, sky.outlier_sigma),
        "edge": _depleted_edge(raw, sky.depleted_edge),
        "hot_pixels": _hot_pixels(raw, sky.hot_pixels or "mask"),
    }
    raw.record.masked = {cause: raw.footprint.mean(1.0 * cut) for cause, cut in cuts.items()}
    raw.record.masked_pixels = {cause: raw.footprint.pixels[cut] for cause, cut in cuts.items()}
    raw.drop(np.any(list(cuts.values()), axis=0))
    footprint = raw.footprint
    if footprint.size < max(MIN_PIXELS, 3 * len(raw.templates)):
        raise InputError(
            f"The footprint has {footprint.size} pixels at Nside {footprint.nside}: too few to fit "
            f"{len(raw.templates)} templates. Raise sky.nside, or check sky.mask."
        )
    if raw.counts is not None and raw.counts.sum() <= 0:
        raise InputError(
            "sky.counts: no galaxy is left on the footprint. Check sky.mask and sky.outlier_sigma."
        )
    _drop_degenerate(raw)

    names, for_weights = (
        tuple(raw.templates),
        for_weights and binned_nside(footprint.nside, footprint.size) < footprint.nside,
    )
    precision = np.result_type(np.float32, *raw.templates.values())  # as they were read
    templates = np.empty((len(names), footprint.size), precision if for_weights else float)
    monopoles, indices = np.empty((2, len(names)))
    for row, name in enumerate(tracked(names, "Standardising the templates")):
        values, indices[row] = _rescaled(raw, name, sky.rescale or "paper")
        values, monopoles[row] = template_tools.standardise(values, footprint)
        templates[row] = values.astype(precision, copy=False)
    del values

    mean_count = sky.mean_count or _effective_mean_count(raw)
    if mean_count is not None and (galaxies := mean_count * footprint.coverage.sum()) < MIN_GALAXIES:
        cause = f"The unit is galaxies in one pixel at Nside {footprint.nside}."
        if not sky.mean_count and raw.counts is not None and raw.count_variance is not None:
            share = raw.count_variance.max() / raw.count_variance.sum()
            cause = (
                f"That is what their weights are worth, and one pixel holds {share:.1%} of the variance. "
                "Look for wild weights: `hybrid-mpi maps` names their rows."
            )
        raise InputError(
            f"{'sky.mean_count' if sky.mean_count else 'sky.counts'}: {mean_count:.3g} galaxies a pixel "
            f"give {galaxies:.3g} on the whole footprint, and at least {MIN_GALAXIES} are needed. {cause}"
        )
    survey = Survey(
        footprint=footprint,
        names=names,
        templates=templates,
        monopoles=monopoles,
        power_law_indices=indices,
        spectrum=np.empty(0) if raw.spectrum is None else raw.spectrum,
        mean_count=mean_count,
        counts=raw.counts,
        count_variance=raw.count_variance,
        frame=raw.frame,
        simulated=raw.simulated,
        for_weights=for_weights,
    )
    if sky.regions:  # before the spectrum is measured, in which their differences would otherwise hide
        survey = load_regions(sky.regions, survey, raw.record, precision)
    survey = _with_measured_spectrum(survey, raw.record, sky) if raw.spectrum is None else survey
    sampling = "noise-free" if mean_count is None else f"Poisson, {mean_count:.4g} galaxies a pixel"
    raw.record.notes.append(
        f"Footprint: {footprint.size} pixels at Nside {footprint.nside}, "
        f"{footprint.square_degrees:.0f} deg²; {len(templates)} templates."
    )
    if not for_weights:
        raw.record.notes.append(
            f"Mocks: pixel rms {np.sqrt(pixel_variance(survey.spectrum)):.3g}; {sampling}."
        )
    return survey


def _outliers(raw: RawSurvey, setting: float | None) -> Booleans:
    nothing = np.zeros(raw.footprint.size, bool)
    if setting is False or (setting is None and raw.simulated):
        return nothing
    n_sigma = setting or DEFAULT_OUTLIER_SIGMA
    cut, found = nothing.copy(), {}
    for name, values in tracked(raw.templates.items(), "Looking for outliers"):
        cut |= (own := template_tools.outliers(values, n_sigma))
        found[name] = np.count_nonzero(own)
    if not cut.any():
        return nothing
    share = raw.footprint.mean(cut)
    detail = ", ".join(f"{name} {count}" for name, count in found.items() if count)
    text = f"{cut.sum()} pixels ({share:.2%} of the area) lie over {n_sigma:g}σ from a template's mean"
    if setting is None and raw.counts is None:
        raw.record.warnings.append(
            f"{text} ({detail}). They are kept; sky.outlier_sigma = {n_sigma:g} masks them."
        )
        return nothing
    (raw.record.warnings if share > LARGE_CUT else raw.record.notes).append(
        f"{text} and are masked ({detail})."
    )
    return cut


def _depleted_edge(raw: RawSurvey, action: str) -> Booleans:
    nothing = np.zeros(raw.footprint.size, bool)
    found = None if raw.counts is None else depleted_edge(raw.counts, raw.footprint, raw.templates.values())
    if found is None:
        return nothing
    edge, ratio = found
    share = raw.footprint.mean(1.0 * edge)
    raw.record.warnings.append(
        f"The {edge.sum()} pixels on the footprint's edge ({share:.2%} of the area) have "
        f"{ratio:.2f} of their neighbours' density, after allowing for the templates: sky.mask seems to "
        "count partly observed pixels as whole. "
        + (
            'They are masked; a mask with fractional coverage, or sky.depleted_edge = "keep", keeps them.'
            if action == "mask"
            else "They are kept, and will bias the amplitudes and the spectrum."
        )
    )
    return edge if action == "mask" else nothing


def _hot_pixels(raw: RawSurvey, action: str) -> Booleans:
    begin_step("Looking for hot pixels")
    found = [] if raw.counts is None else find_hot_pixels(raw.counts, raw.count_variance, raw.footprint)
    raw.record.hot_pixels = found
    if found:
        raw.record.warnings.append(hot_pixel_warning(found, raw.frame, masked=action == "mask"))
    return np.isin(raw.footprint.pixels, [each.pixel for each in found if action == "mask"])


def _drop_degenerate(raw: RawSurvey) -> None:
    for name, reason in template_tools.degenerate(raw.templates, raw.footprint).items():
        raw.record.warnings.append(f"templates.{name} {reason}, and is left out.")
        del raw.templates[name]
    if not raw.templates:
        raise InputError(
            "templates: every template is constant on the footprint. Check their files and columns."
        )


def _rescaled(raw: RawSurvey, name: str, how: str) -> tuple[Floats, float]:
    """Take a template out of `raw`, and return it rescaled, in double precision, with its α_s."""
    stored = raw.templates.pop(name)
    values, single = stored.astype(float, copy=False), stored.dtype == np.float32
    del stored
    if single and values.std() < FEWEST_STEPS * np.spacing(np.float32(abs(values.mean()))):
        raw.record.warnings.append(
            f"templates.{name} varies so little about {values.mean():.6g} that single precision, in which so "
            "many templates are held, has coarsened it. Subtract a constant, in its file or by a formula "
            "of its column."
        )
    if raw.counts is None:
        return values, np.nan
    if values.min() <= 0:
        if how != "none":
            raw.record.notes.append(f"templates.{name} is not positive everywhere, so it is not rescaled.")
        return values, np.nan
    index = template_tools.power_law_index(values, raw.counts, raw.footprint)
    rescaled = template_tools.rescale(values, index, how)
    verdict = "left as it is" if rescaled is values else f'rescaled ("{how}")'
    raw.record.notes.append(f"templates.{name}: α_s = {index:.3g}; {verdict}.")
    return rescaled, index


def _effective_mean_count(raw: RawSurvey) -> float | None:
    """The mean count of unweighted galaxies that have the observed map's shot noise."""
    if raw.counts is None:
        return None
    scale = 1.0 if raw.count_variance is None else float(raw.counts.sum() / raw.count_variance.sum())
    return scale * raw.footprint.per_whole_pixel(raw.counts)


def _with_measured_spectrum(survey: Survey, record: InputRecord, sky: SkySettings) -> Survey:
    """A large map's is measured twice: binned, which is all that its weights need, and then on its pixels."""
    from hybrid_mpi.survey.observed_spectrum import measure_spectrum

    footprint, counts, measured = survey.footprint, survey.counts, []
    assert counts is not None
    mean, sizes = (
        footprint.per_whole_pixel(counts),
        [binned_nside(footprint.nside, footprint.size), footprint.nside],
    )
    for nside in dict.fromkeys(sizes[:1] if survey.for_weights else sizes):
        begin_step(f"Measuring the galaxies' spectrum at Nside {nside}")
        binning = Binning(footprint, nside)
        observation = binning.coarsened(
            Observation.from_counts(counts, footprint, mean, survey.count_variance)
        )
        templates = binning.means_of_each(survey.templates)
        spectra = PseudoSpectra(Transforms(binning.footprint))
        measured.append(
            measure_spectrum(observation, templates, spectra, survey.frame, fit_dipole=bool(sky.fit_dipole))
        )
    finest = measured[-1]
    if finest.detection.detected.any():
        record.notes.append(
            "The mocks' spectrum is measured from sky.counts, outside the span of the templates."
        )
    record.notes += finest.notes
    record.warnings += finest.warnings
    return replace(survey, spectrum=finest.cl, spectrum_error=finest.error, measured_binned=measured[0].cl)
