"""What a cleaning method is given, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from hybrid_mpi.common.arrays import Booleans, Floats, Integers
from hybrid_mpi.common.quantities import Flag, Quantity
from hybrid_mpi.common.resources import Demand
from hybrid_mpi.common.settings import Frozen
from hybrid_mpi.methods.regression import Regression
from hybrid_mpi.sky.contamination import Contamination
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.observation import Observation
from hybrid_mpi.sky.removal import Removal
from hybrid_mpi.sky.spectra import PseudoSpectra
from hybrid_mpi.sky.transforms import Transforms


@dataclass(frozen=True, eq=False)
class Context:
    """What a method may know of the survey. Its arrays are shared and must not be written to."""

    footprint: Footprint
    transforms: Transforms
    spectra: PseudoSpectra
    names: tuple[str, ...]
    templates: Floats  # δM: (template, pixel)
    spectrum: Floats  # C_ℓ of the mocks, without shot noise
    mean_count: float | None
    regression: Regression  # its errors are known from `Method.calibrate` on
    n_sigma: float
    seed: int
    regions: Integers | None = None  # each pixel's region, from 0
    regional_terms: int = 0  # so many of the last templates are a region's own slopes or offset
    binned_spectrum: Floats | None = None  # of a large map alone: as `Survey.binned_spectrum`
    for_weights: bool = False  # as `Survey.for_weights`: `transforms` and `regression` are too costly to use


@dataclass(frozen=True, eq=False)
class Responses:
    """The shape of a fitted contamination, for the reader of a report."""

    at: Floats  # (template, point): values of δM
    change: Floats  # the fractional change in the expected density there, the others being at their means
    error: Floats
    interactions: Mapping[tuple[int, int], float] = field(default_factory=dict)  # each pair's rms effect
    scale_dependent: tuple[int, ...] = ()  # the templates whose slope differs between scales


@dataclass(frozen=True, eq=False)
class Correction:
    """What a method found. The cleaned map is density/``multiplicative`` − ``additive``.

    Parameters
    ----------
    multiplicative, additive : array
        One value for each pixel. Only these two are required.
    active, zeta, epsilon, beta, epsilon_error, beta_error : array, optional
        One value for each template: whether it was used, and its amplitudes in units of n̄.
    spectrum_bias : array, optional
        What to subtract from the cleaned map's pseudo-spectrum, from ℓ = 0 to 3·Nside − 1. It is not
        applied to cross-spectra.
    flags : Flag
        Any trouble with the fit.
    diagnostics : dict
        Further numbers or arrays, by name.

    Examples
    --------
    >>> correction = hybrid_mpi.Correction(np.array([2.0, 1.0]), additive=np.array([0.0, 0.5]))
    >>> correction.apply(hybrid_mpi.Observation(np.array([2.0, 1.5]))).density
    array([1., 1.])
    """

    multiplicative: Floats
    additive: Floats
    active: Booleans | None = None
    zeta: Floats | None = None
    epsilon: Floats | None = None
    beta: Floats | None = None
    epsilon_error: Floats | None = None
    beta_error: Floats | None = None
    spectrum_bias: Floats | None = None  # to subtract from the cleaned map's C̃_ℓ, ℓ = 0 … 3·Nside − 1
    flags: Flag = Flag.NONE
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    responses: Responses | None = None
    # Draws a (multiplicative, additive) pair that the map allows as well, from the fit's posterior.
    redraw: Callable[[np.random.Generator], tuple[Floats, Floats]] | None = None

    @property
    def changes_nothing(self) -> bool:
        return (
            self.spectrum_bias is None
            and not np.any(self.additive)
            and bool(np.all(self.multiplicative == 1))
        )

    def apply(self, observation: Observation) -> Observation:
        return observation.corrected(self.multiplicative, self.additive)


class Method(ABC):
    """The base class of a way to clean a map.

    A method is built once on rank 0, pickled to the other ranks, calibrated, and then given many maps. Every
    map is an array over the footprint's pixels.

    Attributes
    ----------
    context
        What a method may know, which it must not change: the standardised ``templates``, of shape
        (template, pixel), and their ``names``; the mocks' ``spectrum`` and ``mean_count``; and the
        ``footprint``, with ``nside``, ``pixels``, ``coverage``, ``mean(values)`` and ``expand(values)``.
    options : Options
        The values of the config's table for this method, checked by the class attribute ``Options``.
    version : int
        Raise it when the method's numbers change, so that no result file mixes the two.
    stored_diagnostics : tuple of Quantity
        The diagnostics that the result file keeps.

    Examples
    --------
    >>> class FirstTemplate(hybrid_mpi.Method):
    ...     def clean(self, observation, rng):
    ...         template = self.context.templates[0]
    ...         slope = self.context.footprint.mean(template * observation.density)
    ...         return hybrid_mpi.Correction(np.ones_like(template), slope * template)
    """

    Options: ClassVar[type[Frozen]] = Frozen  # the config table that has the method's name
    version: ClassVar[int] = 1  # raise it when the numbers change, so that no result file mixes the two
    # Earlier versions that agree within the scatter, faults aside. Their files resume, with a warning.
    mended_versions: ClassVar[tuple[int, ...]] = ()
    stored_diagnostics: ClassVar[tuple[Quantity, ...]] = ()  # those that the result file keeps
    # What it imports on first use. Workers load these while they wait for rank 0 to read the inputs.
    slow_imports: ClassVar[tuple[str, ...]] = ()
    # Given a `binned_spectrum`, it needs no start-up mocks, and no spectrum or transform of the pixels.
    bins_large_maps: ClassVar[bool] = False
    removal: Removal | None = None  # the projection behind its `spectrum_bias`, which cross-spectra need too

    def __init__(self, context: Context, options: Any) -> None:
        self.context = context
        self.options = options

    def demand(self, options: Any, active: int) -> Demand:
        """The part of `clean`'s cost that `options` set, for a map with so many `active` templates."""
        return Demand()

    def null_statistic(self, observation: Observation) -> Floats:
        """Measure whatever `calibrate` needs to know of one uncontaminated mock. This is optional.

        Returns
        -------
        array
            The result file keeps it, so a resumed run does not measure it again.
        """
        return np.empty(0)

    def calibrate(self, statistics: Floats) -> None:  # noqa: B027
        """Learn from the uncontaminated mocks, before the first map is cleaned. This is optional.

        Parameters
        ----------
        statistics : array
            Every mock's `null_statistic`, stacked along the first axis.
        """

    @abstractmethod
    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        """Fit one map. This must not use MPI, or carry any state over to the next map.

        Parameters
        ----------
        observation : Observation
            The map.
        rng : numpy.random.Generator
            The source of all randomness.

        Returns
        -------
        Correction
        """


class InformedMethod(Method):
    """A yardstick that is told what was injected, and so can run on mocks alone."""

    def clean(self, observation: Observation, rng: np.random.Generator) -> Correction:
        raise TypeError(f"{type(self).__name__} needs the injected amplitudes, so it cannot clean real maps")

    @abstractmethod
    def clean_knowing(self, observation: Observation, truth: Contamination) -> Correction: ...
