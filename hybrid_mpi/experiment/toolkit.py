"""The configured methods, set up for one set of templates and calibrated on uncontaminated mocks."""

from collections.abc import Mapping

from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.methods.base import Context, Method
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.sky.lognormal import LognormalField
from hybrid_mpi.sky.observation import Observation, observe
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.survey.prepared import Survey


class Toolkit:
    """`methods[name].clean` is ready once `calibrate` has had each `null_statistic` of the null mocks."""

    def __init__(
        self,
        kinds: Mapping[str, tuple[type[Method], Frozen]],
        survey: Survey,
        spectra: PseudoSpectra,
        field: LognormalField,
        *,
        n_sigma: float,
        seed: int,
    ) -> None:
        footprint = survey.footprint
        survey.templates.flags.writeable = False  # some libraries rescale their input in place
        power = field.achieved
        if survey.mean_count is not None:
            shot_noise = spectra.shot_noise(1 / (survey.mean_count * footprint.coverage))
            power = power + shot_noise / footprint.power_fraction
        self.context = Context(
            footprint=footprint,
            transforms=spectra.transforms,
            spectra=spectra,
            names=survey.names,
            templates=survey.templates,
            spectrum=field.achieved,
            mean_count=survey.mean_count,
            regression=Regression(spectra.transforms, survey.templates, power),
            n_sigma=n_sigma,
            seed=seed,
            regions=survey.regions,
            regional_terms=len(survey.regional_terms),
        )
        self.methods = {name: kind(self.context, options) for name, (kind, options) in kinds.items()}
        self.calibrated_on: dict[str | None, Floats] = {}

    def null_statistic(self, method: str | None, observation: Observation) -> Floats:
        """That of a method, or else of the regression, which must be calibrated first."""
        if method is None:
            return self.context.regression.project(observation.density)
        return self.methods[method].null_statistic(observation.copy())

    def calibrate(self, method: str | None, statistics: Floats) -> None:
        self.calibrated_on[method] = statistics
        (self.context.regression if method is None else self.methods[method]).calibrate(statistics.copy())


def null_mock(field: LognormalField, survey: Survey, seed: int, index: int) -> Observation:
    """An uncontaminated mock from a stream of its own, so that no method is judged on its calibration."""
    rng = stream(seed, "null", index)
    return observe(field.draw(rng), survey.footprint, survey.mean_count, rng)
