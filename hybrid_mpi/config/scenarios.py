"""The [scenarios.NAME] and [grids.NAME] tables."""

import itertools
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_serializer, model_validator

from hybrid_mpi.common.settings import Frozen, Name
from hybrid_mpi.config.dipole import Dipole
from hybrid_mpi.config.sources import MapSource

Amplitude = Annotated[float, Field(strict=True, ge=-100, le=100)]
Scatter = Annotated[float, Field(strict=True, ge=0, le=100)]
Kind = Literal["add", "mul", "both"]
Group = Annotated[tuple[Name, ...], Field(min_length=1)]


class ScenarioKeys(Frozen):
    epsilon: dict[Name, Amplitude] = Field(default_factory=dict)
    """The additive amplitude of each template named, in units of n̄."""
    beta: dict[Name, Amplitude] = Field(default_factory=dict)
    """The multiplicative amplitude of each template named. 1 + β δM must stay positive."""
    # Standard deviations of normal draws that each mock adds to the amplitudes above.
    epsilon_scatter: dict[Name, Scatter] = Field(default_factory=dict)
    """The standard deviation of a normal draw that each mock adds to each ε."""
    beta_scatter: dict[Name, Scatter] = Field(default_factory=dict)
    """The standard deviation of a normal draw that each mock adds to each β."""
    dipole: Dipole | None = None
    """A true dipole of the galaxies, such as `{ amplitude = 0.007 }`, which a cleaning should keep."""
    monopole: bool = False
    """Inject the templates with their means, and estimate n̄ from the cleaned map. Otherwise n̄ is known."""
    # Any contamination, on top of the amplitudes.
    multiplicative: MapSource | None = None
    """A positive map, which is divided by its mean."""
    weights: MapSource | None = None
    """The inverse of `multiplicative`, such as a survey's published weights."""
    additive: MapSource | None = None
    """A map in units of n̄, whose mean is removed."""
    response: Name | None = None
    """On the built-in survey, one of the responses that `hybrid-mpi init realistic` describes."""
    # Ways in which the methods' model is wrong.
    withhold: tuple[Name, ...] = ()
    """Templates that act, but that no method is given."""
    template_noise: float = Field(default=0.0, ge=0, le=100)
    """The rms of white noise in the templates that the methods get, in units of their own."""
    leak: dict[Name, Amplitude] | None = None
    """By template, how much of each mock's true δ is added to the copy that the methods are offered, as an
    rms in units of the template's own. The contamination still follows the template without it."""
    curvature: float = Field(default=0.0, ge=-10, le=10)
    """Templates act through δM + `curvature` × δM², less its mean."""
    mean_error: float = Field(default=0.0, gt=-1, le=10)
    """The n̄ that the methods are given is too high by this fraction."""

    @model_validator(mode="after")
    def _one_factor(self) -> Self:
        if self.multiplicative and self.weights:
            raise ValueError("weights is the inverse of multiplicative; give one of the two")
        return self

    def templates_named(self) -> dict[str, tuple[str, ...]]:
        keys = ("epsilon", "beta", "epsilon_scatter", "beta_scatter", "withhold", "leak")
        return {key: tuple(getattr(self, key) or ()) for key in keys}


class Scenario(ScenarioKeys):
    """A contamination to inject. Maps act on top of ε and β, as (1 + δ + `additive`) × `multiplicative`."""

    shells: dict[Name, ScenarioKeys] | None = None
    """Under `shells.NAME`, each key replaces the scenario's for that shell."""

    @field_serializer("shells")
    def _given_keys_alone(self, shells: dict[str, ScenarioKeys] | None) -> dict[str, Any] | None:
        return shells and {
            name: own.model_dump(mode="json", include=own.model_fields_set, exclude_none=True)
            for name, own in shells.items()
        }

    def in_shell(self, name: str) -> "Scenario":
        own = (self.shells or {}).get(name, ScenarioKeys())
        keys = {key: getattr(own, key) for key in own.model_fields_set}
        if keys.keys() & {"multiplicative", "weights"}:  # two ways to give one factor
            keys = {"multiplicative": None, "weights": None} | keys
        return self.model_copy(update=keys | {"shells": None})


class ScenarioGrid(Frozen):
    """A scenario for each entry of `templates`, amplitude and kind, named like `NAME-stars-0.02-add`."""

    templates: tuple[Name | Group, ...] = Field(min_length=1, max_length=200)
    """Names of templates, or lists of names that act together."""
    amplitudes: tuple[Amplitude, ...] = Field(min_length=1, max_length=100)
    """The values of ε or β."""
    kinds: tuple[Kind, ...] = Field(default=("add", "mul", "both"), min_length=1, max_length=3)
    """`"add"` sets ε, `"mul"` sets β, and `"both"` sets both."""
    monopole: bool = False
    """Inject the templates with their means, and estimate n̄ from the cleaned map. Otherwise n̄ is known."""

    def scenarios(self, prefix: str) -> list[tuple[str, Scenario]]:
        """Expand the grid into scenarios.

        Names are PREFIX-TEMPLATE-AMPLITUDE-KIND; a group that is the only entry goes unnamed.
        They seed random streams, so they never change.
        """
        made = []
        for entry, amplitude, kind in itertools.product(self.templates, self.amplitudes, self.kinds):
            group = (entry,) if isinstance(entry, str) else entry
            unnamed = len(self.templates) == 1 and not isinstance(entry, str)
            amplitudes = dict.fromkeys(group, amplitude)
            scenario = Scenario(
                epsilon={} if kind == "mul" else amplitudes,
                beta={} if kind == "add" else amplitudes,
                monopole=self.monopole,
            )
            stem = prefix if unnamed else f"{prefix}-{'+'.join(group)}"
            made.append((f"{stem}-{amplitude:.12g}-{kind}", scenario))
        return made
