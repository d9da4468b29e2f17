"""The result of a cleaning, from which the summary, the report and every file derive."""

from dataclasses import dataclass, field

from hybrid_mpi.analysis.shifts.outcome import Shifts
from hybrid_mpi.cleaning.amplitudes import Interaction, TemplateAmplitudes, TemplateGroup
from hybrid_mpi.cleaning.comparison import ComparedMethod, LeftOut
from hybrid_mpi.cleaning.fit import CorrectedMaps, MapFit
from hybrid_mpi.cleaning.forecast import ExpectedErrors, ShellMocks
from hybrid_mpi.cleaning.null_tests import NullTests
from hybrid_mpi.cleaning.redshifts import RedshiftFluctuations
from hybrid_mpi.cleaning.spectra import MeasuredBandpowers, MeasuredCorrelation, MeasuredSpectra
from hybrid_mpi.cleaning.surveys import ObservedShell, Surveys
from hybrid_mpi.config.settings import Config


@dataclass(frozen=True, eq=False)
class CleanedShell:
    """Everything that the cleaning of one map has found."""

    observed: ObservedShell
    fit: MapFit
    maps: CorrectedMaps
    forecast_config: Config  # with which `run` makes mocks of this shell alone
    mocks: ShellMocks
    flags: list[str]
    templates: dict[str, TemplateAmplitudes]
    groups: list[TemplateGroup]
    interactions: list[Interaction]
    tests: NullTests
    spectra: MeasuredSpectra  # its auto-spectrum alone
    correlation: MeasuredCorrelation
    expected: ExpectedErrors
    shifts: Shifts
    comparison: dict[str, ComparedMethod | str]  # the text says why a method cannot be compared
    left_out: list[LeftOut]
    redshifts: RedshiftFluctuations | None
    notes: list[str]
    warnings: list[str] = field(default_factory=list)

    @property
    def bandpowers(self) -> MeasuredBandpowers:
        return self.spectra.pairs[self.observed.name, self.observed.name]


@dataclass(frozen=True, eq=False)
class JointCleaning:
    """What the forecast of all shells together adds to their own results."""

    spectra: MeasuredSpectra
    shifts: Shifts
    forecast_config: Config


@dataclass(frozen=True, eq=False)
class Cleaning:
    """Everything that `clean` has found."""

    surveys: Surveys
    shells: dict[str, CleanedShell]
    joint: JointCleaning | None
    warnings: list[str]  # those that belong to no one shell

    @property
    def spectra(self) -> list[MeasuredSpectra]:
        """Every spectrum that was measured, in groups that have one covariance each."""
        return [self.joint.spectra] if self.joint else [shell.spectra for shell in self.shells.values()]

    @property
    def all_warnings(self) -> list[str]:
        """Each shell's warnings, under its name if it has one, and then the others."""
        own = [(name, text) for name, shell in self.shells.items() for text in shell.warnings]
        return [text if self.surveys.lone else f"{name}: {text}" for name, text in own] + self.warnings
