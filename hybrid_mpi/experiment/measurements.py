"""Everything that a task measures. Each quantity is declared here, once, and the result file follows."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import numpy as np

from hybrid_mpi.common.quantities import Field, Quantity
from hybrid_mpi.experiment.stages import Cleaned, Estimators, Observed
from hybrid_mpi.methods.paper.hybrid_options import CHAIN_DIAGNOSTICS

ESTIMATORS = ("I", "II")
SINGLE = "<f4"
ELL, BAND, TEMPLATE, AXIS = ("ell",), ("band",), ("template",), ("dipole/axis",)


@dataclass(frozen=True)
class Measurement:
    field: Field
    of: Callable[[Any], Any]  # takes a Cleaned if the field belongs to a method, else an Observed


def _of_mock(
    name: str, text: str, axes: tuple[str, ...], of: Callable[[Observed], Any], dtype: str = "<f8"
) -> Measurement:
    return Measurement(Field(name, text, axes, dtype), of)


def _of_method(
    name: str, text: str, axes: tuple[str, ...], of: Callable[[Cleaned], Any], dtype: str = "<f8"
) -> Measurement:
    return Measurement(Field(name, text, ("method", *axes), dtype), of)


def _parameter(name: str, text: str, *, over_mean: bool, dtype: str = "<f8") -> Measurement:
    return _of_method(
        name, text, TEMPLATE, lambda c: c.by_template(name) / (c.unit if over_mean else 1), dtype
    )


def _bandpower(cleaned: Cleaned) -> Any:
    return cleaned.estimators.bandpowers(cleaned.spectrum)


def _reference_bandpower(observed: Observed) -> Any:
    return observed.estimators.bandpowers(observed.reference)


def _relative_error(cleaned: Cleaned) -> Any:
    ell = cleaned.estimators.ell
    return cleaned.spectrum[ell] / cleaned.observed.reference[ell] - 1


def _observed_projections(observed: Observed) -> Any:
    estimators, seen = observed.estimators, observed.seen
    seen = estimators.dipole_fit.removed_from(seen) if estimators.dipole_fit else seen
    return estimators.trend_meter.regression.project(seen.density)


def _dipole_in_map(stage: Any) -> Any:
    galaxies = stage.ideal if isinstance(stage, Observed) else stage.galaxies
    return stage.estimators.dipoles.plain_fit(galaxies.density * stage.left_out)  # type: ignore[union-attr]


def _fit_to_reference(observed: Observed) -> Any:
    fit = observed.estimators.dipole_fit
    return fit and fit.basis.dipole(fit.gradient(observed.ideal.density * observed.left_out))


PARAMETERS = (
    _parameter("active", "1 where the method used the template, else 0", over_mean=False, dtype=SINGLE),
    _parameter("zeta", "recovered ζ, in units of n̄", over_mean=True),
    _parameter("epsilon", "recovered ε", over_mean=True),
    _parameter("beta", "recovered β", over_mean=False),
    _parameter("epsilon_error", "the method's error on ε", over_mean=True),
    _parameter("beta_error", "the method's error on β", over_mean=False),
)
_ALWAYS = (
    _of_method("rel_error", "signed ΔC_ℓ/C_ℓ of the pseudo-spectrum", ELL, _relative_error, SINGLE),
    _of_method("bandpower", "decoupled C_ℓ of the cleaned map, less shot noise", BAND, _bandpower, SINGLE),
    *PARAMETERS,
    _of_method("flags", "bit flags of the method's result", (), lambda c: c.flags, "<u4"),
    _of_mock("true_epsilon", "injected ε", TEMPLATE, lambda o: o.contamination.epsilon),
    _of_mock("true_beta", "injected β", TEMPLATE, lambda o: o.contamination.beta),
    _of_mock(
        "reference_spectrum",
        "pseudo-spectrum of the reference map, less shot noise",
        ELL,
        lambda o: o.reference[o.estimators.ell],
        SINGLE,
    ),
    _of_mock(
        "reference_bandpower",
        "decoupled C_ℓ of the reference map, less shot noise",
        BAND,
        _reference_bandpower,
        SINGLE,
    ),
    _of_mock(
        "clipped_fraction",
        "share of the area whose expected count was negative",
        (),
        lambda o: o.clipped_fraction,
    ),
)
_WITH_REDSHIFT = (
    _of_method(
        "redshift/rel_error",
        "signed ΔC_ℓ/C_ℓ of redshift fluctuations",
        ("estimator", *ELL),
        lambda c: c.redshift_errors,
        SINGLE,
    ),
    _of_mock(
        "redshift/reference_spectrum",
        "pseudo-spectrum without systematics",
        ("estimator", *ELL),
        lambda o: o.redshifts[0],
        SINGLE,
    ),
)
_WITH_TRENDS = (
    _of_method("trends/bandpower", "bandpower, in double precision", BAND, _bandpower),
    _of_mock("trends/reference_bandpower", "reference_bandpower, likewise", BAND, _reference_bandpower),
    _of_method(
        "trends/spectrum",
        "pseudo-spectrum from ℓ = 0, less shot noise",
        ("window_ell",),
        lambda c: c.spectrum,
    ),
    _of_mock(
        "trends/reference_spectrum", "that of the reference map", ("window_ell",), lambda o: o.reference
    ),
    _of_method("trends/mean", "mean of the cleaned map, over n̄", (), lambda c: c.mean),
    _of_method(
        "trends/profiles",
        "density contrast in each bin of a template",
        (*TEMPLATE, "trends/bin"),
        lambda c: c.trends.profiles,
    ),
    _of_method(
        "trends/correlations", "pixel correlation with a template", TEMPLATE, lambda c: c.trends.correlations
    ),
    _of_method("trends/projections", "δMᵀC⁻¹δ of the cleaned map", TEMPLATE, lambda c: c.trends.projections),
    _of_method(
        "trends/terms",
        "overlap with a template or a product",
        ("trends/weighting", "trends/term"),
        lambda c: c.trends.terms,
    ),
    _of_method("trends/explained", "variance that all of those explain", (), lambda c: c.trends.explained),
    _of_method(
        "trends/zone_means", "density contrast of a region", ("trends/zone",), lambda c: c.trends.zone_means
    ),
    _of_method(
        "trends/zone_slopes",
        "overlap with a template within a region",
        ("trends/zone", "trends/weighting", "trends/template"),
        lambda c: c.trends.zone_slopes,
    ),
    _of_mock(
        "trends/reference_mean",
        "mean of the reference map, over n̄",
        (),
        lambda o: o.estimators.survey.footprint.mean(o.ideal.density),
    ),
    _of_mock(
        "trends/observed_projections",
        "δMᵀC⁻¹n of the contaminated map, over n̄",
        TEMPLATE,
        _observed_projections,
    ),
)
_WITH_DIPOLE = (
    _of_mock("dipole/injected", "the true dipole", AXIS, lambda o: o.injection.dipole),
    _of_mock("dipole/reference", "plain fit to the map without systematics", AXIS, _dipole_in_map),
    _of_method("dipole/cleaned", "plain fit to the cleaned map", AXIS, _dipole_in_map),
)
_WITH_DIPOLE_FIT = (
    _of_method(
        "dipole/fitted", "the dipole fitted with the templates", AXIS, lambda c: c.dipole and c.dipole.vector
    ),
    _of_mock("dipole/fitted_reference", "that fit, without systematics or cleaning", AXIS, _fit_to_reference),
)


def measurements(estimators: Estimators, diagnostics: Mapping[str, Iterable[Quantity]]) -> list[Measurement]:
    """List what is measured of each mock and stored in its row.

    `diagnostics` are those that each method declares.
    """
    return [
        *_ALWAYS,
        *(_WITH_REDSHIFT if estimators.slices else ()),
        *(_WITH_TRENDS if estimators.meter else ()),
        *(_WITH_DIPOLE if estimators.dipoles else ()),
        *(_WITH_DIPOLE_FIT if estimators.dipole_fit else ()),
        # The first release put hybrid's at the root of every file, where programs look for them.
        *_diagnostics("hybrid", CHAIN_DIAGNOSTICS, ""),
        *(
            measurement
            for method, quantities in diagnostics.items()
            if method != "hybrid"
            for measurement in _diagnostics(method, quantities, diagnostics_folder(method))
        ),
    ]


def axis_labels(estimators: Estimators) -> dict[str, Any]:
    edges = estimators.bandpowers.edges
    return {
        "template": estimators.survey.names,
        "ell": estimators.ell,
        "band": (edges[:-1] + edges[1:] - 1) / 2,
        **({"estimator": ESTIMATORS} if estimators.slices else {}),
        **({AXIS[0]: ("x", "y", "z")} if estimators.dipoles else {}),
        **(estimators.meter.labels if estimators.meter else {}),
    }


def diagnostics_folder(method: str) -> str:
    return f"diagnostics/{quote(method, safe='').replace('.', '%2E')}/"


def _diagnostics(method: str, quantities: Iterable[Quantity], folder: str) -> Iterator[Measurement]:
    for quantity in quantities:
        axes = tuple(folder + axis if axis in quantity.lengths else axis for axis in quantity.axes)
        lengths = {folder + axis: length for axis, length in quantity.lengths.items()}
        field = Field(folder + quantity.name, quantity.description, axes, quantity.dtype, lengths, method)
        yield Measurement(field, _reader(quantity, field.fill))


def _reader(quantity: Quantity, fill: Any) -> Callable[[Cleaned], Any]:
    def read(cleaned: Cleaned) -> Any:
        if (given := cleaned.correction.diagnostics.get(quantity.name)) is None:
            return fill
        values = np.asarray(given, quantity.dtype)
        offered = cleaned.observed.offered
        for position in np.flatnonzero([axis == "template" for axis in quantity.axes]):
            wider = np.full((len(offered), *np.moveaxis(values, position, 0).shape[1:]), fill)
            wider[offered] = np.moveaxis(values, position, 0)
            values = np.moveaxis(wider, 0, position)
        return values

    return read
