"""The result of a cleaning, from which the summary, the report and every file derive."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

from hybrid_mpi.analysis.inference.inputs import LikelihoodInputs
from hybrid_mpi.analysis.shifts.outcome import Shifts
from hybrid_mpi.cleaning.amplitudes import Interaction, TemplateAmplitudes, TemplateGroup
from hybrid_mpi.cleaning.comparison import ComparedMethod, LeftOut
from hybrid_mpi.cleaning.dipole import MeasuredDipole
from hybrid_mpi.cleaning.fit import CorrectedMaps, MapFit
from hybrid_mpi.cleaning.forecast import ExpectedErrors, ShellMocks
from hybrid_mpi.cleaning.null_tests import NullTests, Verdict
from hybrid_mpi.cleaning.redshifts import RedshiftFluctuations
from hybrid_mpi.cleaning.spectra import MeasuredBandpowers, MeasuredCorrelation, MeasuredSpectra
from hybrid_mpi.cleaning.surveys import ObservedShell, Surveys
from hybrid_mpi.cleaning.template_structure import ClusteringTaken
from hybrid_mpi.cleaning.trend_tests import Finding, NullTest
from hybrid_mpi.config.settings import Config

S = TypeVar("S", bound="CorrectedShell")


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrectedShell:
    """What is known of one map as soon as it is fitted."""

    observed: ObservedShell
    fit: MapFit
    maps: CorrectedMaps
    flags: list[str]
    clustering_taken: dict[str, ClusteringTaken]  # by template
    notes: list[str]
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedShell(CorrectedShell):
    """The result of `--weights-only`, which has no errors and no verdict."""

    trends: dict[str, tuple[float, float]]  # the density's rms over each template's bins, before and after


@dataclass(frozen=True, eq=False, kw_only=True)
class CleanedShell(CorrectedShell):
    """Everything that the cleaning of one map has found."""

    forecast_config: Config  # with which `run` makes mocks of this shell alone
    mocks: ShellMocks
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
    dipole: MeasuredDipole | None

    @property
    def bandpowers(self) -> MeasuredBandpowers:
        return self.spectra.pairs[self.observed.name, self.observed.name]


@dataclass(frozen=True, eq=False)
class JointCleaning:
    """What the forecast of all shells together adds to their own results."""

    spectra: MeasuredSpectra
    shifts: Shifts
    forecast_config: Config
    likelihood_inputs: LikelihoodInputs


@dataclass(frozen=True, eq=False, kw_only=True)
class Corrections(Generic[S]):
    """The results of all shells."""

    surveys: Surveys
    shells: dict[str, S]
    warnings: list[str]  # those that belong to no one shell

    @property
    def all_warnings(self) -> list[str]:
        """Each shell's warnings, under its name if it has one, and then the others."""
        own = [(name, text) for name, shell in self.shells.items() for text in shell.warnings]
        return [text if self.surveys.lone else f"{name}: {text}" for name, text in own] + self.warnings


@dataclass(frozen=True, eq=False, kw_only=True)
class Cleaning(Corrections[CleanedShell]):
    """Everything that `clean` has found."""

    joint: JointCleaning | None
    pair_tests: list[NullTest[Finding]]  # of shells that barely overlap

    @property
    def verdict(self) -> Verdict:
        """The verdict on all shells and pairs. It names a failed pair by its label."""
        own = {name: shell.tests.verdict for name, shell in self.shells.items()}
        remaining = [f"{name}: {test}" for name, found in own.items() for test in found.remaining]
        remaining += [test.name for test in self.pair_tests if test.failed]
        not_tested = list(dict.fromkeys(text for found in own.values() for text in found.not_tested))
        if len(own) > 1 and not self.pair_tests:
            not_tested.append("correlations between shells, which needs two with n(z) that barely overlap")
        return Verdict(not remaining, remaining, not_tested)

    @property
    def spectra(self) -> list[MeasuredSpectra]:
        """Every spectrum that was measured, in groups that have one covariance each."""
        return [self.joint.spectra] if self.joint else [shell.spectra for shell in self.shells.values()]
