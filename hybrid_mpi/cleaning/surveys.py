"""The observed maps that a cleaning starts from."""

from dataclasses import dataclass, field
from typing import Any

from hybrid_mpi.analysis.inference.inputs import GALAXIES
from hybrid_mpi.cleaning.template_structure import OutsideCorrelation
from hybrid_mpi.common.arrays import Floats
from hybrid_mpi.config.for_cleaning import shells_to_clean
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.pipeline import Pipeline
from hybrid_mpi.sky.correlations import Pair
from hybrid_mpi.sky.smooth_coherence import ObservedField
from hybrid_mpi.survey.prepared import InputRecord, Survey


@dataclass(frozen=True, eq=False)
class ObservedShell:
    """One map of galaxies, with the pipeline that makes and cleans mocks of it."""

    name: str
    pipeline: Pipeline  # not calibrated, so that it can be sent to the workers
    record: InputRecord
    redshifts: tuple[Floats, Floats] | None = None  # z and n(z)
    redshift_sums: tuple[Floats, Floats | None] | None = None  # for the redshift fluctuations
    outside_correlations: dict[str, OutsideCorrelation] = field(default_factory=dict)  # by template

    @property
    def config(self) -> Config:
        """The config that this shell would have alone."""
        return self.pipeline.config

    @property
    def survey(self) -> Survey:
        return self.pipeline.survey

    @property
    def band_width(self) -> int:
        first, second = self.pipeline.bandpowers.edges[:2]
        return int(second - first)


@dataclass(frozen=True, eq=False)
class OutsideMap:
    """A map from another experiment, which is crossed with the shells and not cleaned."""

    field: ObservedField
    quantity: str  # as SACC names it
    has_pixel_window: bool


@dataclass(frozen=True, eq=False)
class Surveys:
    """Everything that `clean` has read. A lone map is a list of one shell."""

    config: Config  # as the user gave it
    shells: list[ObservedShell]
    lone: bool  # the config names no shells, so the output has no folder for each
    joint: bool  # the shells share one forecast, and their pairs are measured
    record: InputRecord = field(default_factory=InputRecord)  # of what lies between the shells
    outside: dict[str, OutsideMap] = field(default_factory=dict)
    shared: dict[Pair, float] = field(default_factory=dict)  # the correlation of two shells' shot noise

    def tracers(self) -> dict[str, dict[str, Any]]:
        """What theory needs to know of each map, in the form of `LikelihoodInputs.tracers`."""
        keys, found = shells_to_clean(self.config), dict[str, dict[str, Any]]()
        for shell in self.shells:
            own = keys[shell.name]
            found[shell.name] = {"quantity": GALAXIES, "bias": own.bias, "magnification": own.magnification}
            found[shell.name] |= dict(zip(("z", "nz"), shell.redshifts or (), strict=False))
        return found | {name: {"quantity": own.quantity} for name, own in self.outside.items()}
