"""A scenario of the config, made concrete for one survey: what goes into each mock, and what methods see."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.special import ndtr

from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.config.scenarios import Scenario
from hybrid_mpi.sky.contamination import Contamination, beta_limits, curved, modulation
from hybrid_mpi.sky.dipole import DipoleBasis
from hybrid_mpi.sky.streams import stream
from hybrid_mpi.survey.prepared import Survey
from hybrid_mpi.survey.regions import regional_term
from hybrid_mpi.survey.templates import standardise


@dataclass(frozen=True)
class View:
    """The templates as the methods get them. Scenarios with equal views share one calibration."""

    withheld: frozenset[str]
    noise: float
    leaks: tuple[tuple[str, float], ...] = ()  # the templates that hold some of the true δ, and how much

    def offered(self, survey: Survey) -> Booleans:
        parents = {name: term.parent for name, term in survey.regional_terms.items()}
        return np.array([not self.withheld & {name, parents.get(name)} for name in survey.names])

    def of(self, survey: Survey, seed: int, sky: Floats | None = None) -> Survey:
        """The survey with the templates of this view. Only `leaks` need the `sky`, which is 1 + δ."""
        if self == PLAIN_VIEW:
            return survey
        offered = self.offered(survey)
        names = tuple(compress(survey.names, offered))
        terms = {name: term for name, term in survey.regional_terms.items() if name in names}
        templates = survey.templates[offered]
        leaks, spreads = dict(self.leaks), np.ones(len(names))
        for at, (name, row) in enumerate(zip(names, templates, strict=True)):
            parent = terms[name].parent if name in terms else None
            if parent and survey.regions is not None and (self.noise or parent in leaks):
                altered = templates[names.index(parent)]
                row[:] = regional_term(altered, survey.regions, terms[name].region, survey.footprint)
            if name not in terms and self.noise:
                white = stream(seed, "template noise", name).standard_normal(len(row))
                row[:] = standardise(row + self.noise * white, survey.footprint)[0]
            if name in leaks and sky is not None:
                structure = leaks[name] * standardise(sky, survey.footprint)[0]
                row[:], spreads[at] = (
                    standardise(row + structure, survey.footprint)[0],
                    np.hypot(1, leaks[name]),
                )
        return replace(
            survey,
            names=names,
            regional_terms=terms,
            templates=templates,
            monopoles=survey.monopoles[offered] / np.hypot(1, self.noise) / spreads,
            power_law_indices=survey.power_law_indices[offered],
        )


PLAIN_VIEW = View(frozenset(), 0.0)


def unknown_templates(prefix: str, scenario: Scenario, names: Collection[str]) -> list[str]:
    """The faults in a scenario that the templates' `names` alone reveal."""
    faults = [
        f"{prefix}{key}: no template {template!r} is in use. {suggest(template, names)}"
        for key, templates in scenario.templates_named().items()
        for template in templates
        if template not in names
    ]
    if set(scenario.withhold) >= set(names):
        faults.append(f"{prefix}withhold: leave the methods at least one template.")
    return faults


class Injection:
    """Raises InputError if the scenario names an unknown template or has a factor that is not positive.

    `maps` are those that the scenario gives. In a message, `prefix` stands before each of its keys.
    """

    def __init__(
        self,
        name: str,
        scenario: Scenario,
        survey: Survey,
        seed: int,
        *,
        maps: Contamination | None = None,
        prefix: str | None = None,
    ) -> None:
        self._maps, self._prefix = maps, prefix or f"scenarios.{name}."
        self.name, self.scenario, self._survey, self.seed = name, scenario, survey, seed
        leaks = (item for item in (scenario.leak or {}).items() if item[1])
        self.view = View(frozenset(scenario.withhold), scenario.template_noise, tuple(sorted(leaks)))
        if faults := unknown_templates(self._prefix, scenario, survey.names):
            raise InputError(*faults)
        self._epsilon, self._beta, self._epsilon_scatter, self._beta_scatter = (
            np.array([amplitudes.get(template, 0.0) for template in survey.names])
            for amplitudes in (
                scenario.epsilon,
                scenario.beta,
                scenario.epsilon_scatter,
                scenario.beta_scatter,
            )
        )
        self._lowest, self._highest = beta_limits(self._responses())
        self._check_amplitudes()
        self.dipole, self.dipole_factor = self._dipole()

    def _dipole(self) -> tuple[Floats, Floats | float]:
        """The galaxies' true dipole, and the factor on 1 + δ that it makes."""
        if (given := self.scenario.dipole) is None:
            return np.zeros(3), 1.0
        basis, key = DipoleBasis(self._survey.footprint), f"{self._prefix}dipole"
        vector = given.amplitude * given.direction(self._survey.frame, key)
        if not (factor := basis.factor(basis.gradient(vector))).min() > 0:
            raise InputError(
                f"{key}: an amplitude of {given.amplitude:g} makes the density negative on the footprint. "
                "It is a fraction of the mean density, such as 0.007."
            )
        return vector, factor

    def contamination(self, mock: int) -> Contamination:
        """Π(1 + β_i δM_i) and ε·δM, or ε·M with the monopoles, on top of the scenario's own maps."""
        rng = stream(self.seed, "amplitudes", mock, self.name)
        epsilon = self._epsilon + self._epsilon_scatter * rng.standard_normal(len(self._epsilon))
        beta = np.full_like(self._beta, np.inf)
        # The limit on beta_scatter lets at least a third of the draws pass.
        while (redraw := (beta <= self._lowest) | (beta >= self._highest)).any():
            beta[redraw] = (self._beta + self._beta_scatter * rng.standard_normal(len(beta)))[redraw]
        responses = self._responses()
        monopole = epsilon @ self._survey.monopoles if self.scenario.monopole else 0.0
        product, additive = modulation(beta, responses), epsilon @ responses + monopole
        if self._maps is not None:
            product, additive = product * self._maps.multiplicative, additive + self._maps.additive
        return Contamination(product, additive, epsilon, beta, self._maps)

    def expected_clipping(self, log_variance: float) -> float:
        """The share of the area where 1 + δ + additive < 0, if ln(1 + δ) is normal with this variance."""
        if not (self._epsilon.any() or self._epsilon_scatter.any() or self._maps):
            return 0.0
        depth = np.maximum(-self.contamination(0).additive, 1e-300)
        return self._survey.footprint.mean(ndtr((np.log(depth) + log_variance / 2) / np.sqrt(log_variance)))

    def _responses(self) -> Floats:
        return curved(self._survey.templates, self.scenario.curvature, self._survey.footprint)

    def _check_amplitudes(self) -> None:
        advice = "" if self._survey.simulated else ", or mask outliers with sky.outlier_sigma"
        faults = [
            f"{self._prefix}beta: with {template} = {beta:g}, 1 + β·δM is not positive everywhere. "
            f"Choose β between {low:.4g} and {high:.4g}{advice}."
            for template, beta, low, high in zip(
                self._survey.names, self._beta, self._lowest, self._highest, strict=True
            )
            if not low < beta < high
        ]
        faults += [
            f"{self._prefix}beta_scatter: with {template} = {scatter:g}, most draws make 1 + β·δM "
            f"negative somewhere. Choose at most {high - low:.4g}{advice}."
            for template, scatter, low, high in zip(
                self._survey.names, self._beta_scatter, self._lowest, self._highest, strict=True
            )
            if scatter > high - low
        ]
        if self.scenario.monopole and self.scenario.mean_error:
            faults.append(
                f"{self._prefix}mean_error: with monopole, n̄ is taken from the map and cannot be "
                "given wrongly. Remove one of the two."
            )
        if self.scenario.monopole and (mean := 1 + self._epsilon @ self._survey.monopoles) <= 0:
            faults.append(
                f"{self._prefix}epsilon: with the monopoles, the mean density is {mean:.3g} n̄. "
                "Use a smaller ε, or remove monopole."
            )
        if faults:
            raise InputError(*faults)
