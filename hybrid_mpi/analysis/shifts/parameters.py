"""What a result file offers to a fit: its bandpowers, its parameters, and which are fitted together."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pydantic import ValidationError

from hybrid_mpi.analysis.covariance import gaussian_blocks, mask_overlaps, mode_counts
from hybrid_mpi.analysis.residuals import Band, wholly_within
from hybrid_mpi.analysis.rows import Rows, position
from hybrid_mpi.analysis.shifts.fit import Parameter
from hybrid_mpi.common.arrays import Booleans, Floats
from hybrid_mpi.common.errors import InputError, attempt, suggest
from hybrid_mpi.common.shell_names import PAIR, SHELL, pair_label
from hybrid_mpi.config.sources import SpectrumSource
from hybrid_mpi.files.spectra.reader import read_derivatives
from hybrid_mpi.sky.correlations import Pair, as_matrix
from hybrid_mpi.sky.footprint import Footprint
from hybrid_mpi.sky.pixel_window import pixel_window

AMPLITUDE, BIAS, F_NL = "amplitude", "bias", "f_nl"


class FittedSpectra:
    """The spectra to which parameters are fitted.

    Spectra are (pair, band). A file without [shells] has one shell, whose name is empty.
    An outside tracer is no shell. Only those in `outside` take part, through their crosses with the shells.
    """

    def __init__(
        self, rows: Rows, band: Band | None, shells: Sequence[str] | None = None, outside: Sequence[str] = ()
    ) -> None:
        self.rows = rows = _showing(rows, shells)
        self._chosen = wholly_within(*rows._band_edges, band)
        self.lower, self.upper = (edges[self._chosen] for edges in rows._band_edges)
        self.covered: Band = int(self.lower[0]), int(self.upper[-1])
        self.shells = rows._shown or ("",)
        every = [(a, b) for a, _, b in (label.partition("*") for label in rows._labels.get(PAIR, ["*"]))]
        self.outside, fields = outside, {*self.shells, *outside}
        self._places = [place for place, (a, b) in enumerate(every) if a in self.shells and b in fields]
        self.pairs: list[Pair] = [every[place] for place in self._places]
        self.labels = [pair_label(pair) for pair in self.pairs]
        self.windows: Floats = rows.pair_windows()[self._places, self._chosen]
        self.config: dict[str, Any] = rows.provenance["config"]
        achieved = (
            self.constant("achieved_spectrum")
            if rows._shown
            else rows.constant("survey/achieved_spectrum")[None]
        )
        self.level = self.binned(achieved)
        self._outside_power = {
            (a, b): rows.pair_windows()[place, self._chosen] @ rows.constant("pairs/achieved_spectrum")[place]
            for place, (a, b) in enumerate(every)
            if a in outside and b in outside
        }
        if any("mock_maps" in table for table in (self.config.get("sky", {}), *map(self.keys, self.shells))):
            reference = self.reference(max(rows.scenarios, key=lambda name: rows.counts(name).done))
            self.level = reference.mean(axis=0) if len(reference) else self.level  # no table describes those

    def keys(self, shell: str) -> dict[str, Any]:
        """The shell's table in the config."""
        return self.config.get("shells", {}).get(shell, {})

    def constant(self, name: str) -> Floats:
        """A dataset in the file's `pairs/`, whose last axes are pair and ℓ."""
        return self.rows.constant(f"pairs/{name}")[..., self._places, :]

    def binned(self, spectra: Floats) -> Floats:
        """What the bands measure of spectra from ℓ = 0."""
        return np.einsum("pbl,pl->pb", self.windows, spectra)

    def guess(self) -> Floats:
        """The covariance of Gaussian fields, as (band, pair, pair)."""
        footprints, noise = {}, {}
        for name in self.shells:
            own = self.rows._view([name]) if name else self.rows
            nside, mean_count = own._attributes["nside"], own._attributes["mean_count"]
            sky = footprints[name] = Footprint(
                nside, own.constant("survey/pixel"), own.constant("survey/coverage")
            )
            noise[name] = sky.pixel_area * sky.f_sky / sky.power_fraction / mean_count if own.noisy else 0.0
        for name in self.outside:  # the file lacks their masks, which change only the weights
            footprints[name], noise[name] = Footprint.full_sky(nside), 0.0
        names = list(footprints)
        total = self._outside_power | {
            (a, b): level + self._shared(a, b) * np.sqrt(noise[a] * noise[b])
            for (a, b), level in zip(self.pairs, self.level, strict=True)
        }
        numbered = [(names.index(a), names.index(b)) for a, b in self.pairs]
        modes = mode_counts(self.lower, self.upper, 1.0)
        whole_sky = gaussian_blocks(as_matrix(names, total).T, numbered, modes)
        return whole_sky * mask_overlaps(footprints, self.pairs)

    def reference(self, scenario: str) -> Floats:
        return self._read("reference_bandpower", scenario)

    def cleaned(self, scenario: str, method: str) -> Floats:
        return self._read("bandpower", scenario, method)

    def _shared(self, a: str, b: str) -> float:
        given = self.keys(a).get("shared", {}).get(b) or self.keys(b).get("shared", {}).get(a, 0.0)
        return 1.0 if a == b else given

    def _read(self, dataset: str, scenario: str, method: str | None = None) -> Floats:
        if not self.rows._shown:
            return self.rows.read(dataset, scenario, method)[:, None, self._chosen].astype(float)
        return self.rows.read(f"pairs/{dataset}", scenario, method)[:, self._places, self._chosen]


def _showing(rows: Rows, shells: Sequence[str] | None) -> Rows:
    if rows._pair:
        raise InputError(
            "A cross-spectrum is fitted with its shells' own spectra. Call shifts on the file's Results, "
            f"with shells={list(rows._shown)}."
        )
    if not shells:
        return rows
    names = [shells] if isinstance(shells, str) else shells
    for name in names:
        position("shell", name, rows._shown)
    return rows._view([name for name in rows._labels[SHELL] if name in names])


def bias_names(shells: Sequence[str]) -> list[str]:
    return [f"{BIAS}_{shell}" if shell else BIAS for shell in shells]


def amplitude_names(maps: Sequence[str]) -> list[str]:
    return [f"{AMPLITUDE}_{name}" for name in maps]


def lensing_maps(rows: Rows) -> list[str]:
    """The outside maps for which the file holds theory."""
    stored, prefix = rows._labels.get("pairs/parameter", ()), f"{AMPLITUDE}_"
    return [name.removeprefix(prefix) for name in stored if name.startswith(prefix)]


def own_parameters(spectra: FittedSpectra) -> tuple[dict[str, Parameter], list[str]]:
    """The parameters that need nothing from the user, and any warnings about them."""
    biases = dict(zip(bias_names(spectra.shells), spectra.shells, strict=True))
    factors = biases | dict(zip(amplitude_names(spectra.outside), spectra.outside, strict=True))
    scalings = {AMPLITUDE: np.ones(len(spectra.pairs))} | {
        name: np.array([float(pair.count(field)) for pair in spectra.pairs])
        for name, field in factors.items()
    }
    found = {name: Parameter(spectra.level * scaling[:, None], scaling) for name, scaling in scalings.items()}
    stored = spectra.rows._labels.get("pairs/parameter", ())
    without = [shell for name, shell in biases.items() if name not in stored]
    if F_NL not in stored or len(without) == len(spectra.shells):
        return found, []

    theory, predicted = dict(zip(stored, spectra.constant("derivative"), strict=True)), _predicted(spectra)
    for name, shell in biases.items():
        if predicted.any() and name in theory:  # with distortions or lensing, C_ℓ is not proportional to b²
            exact = spectra.keys(shell)["bias"] * spectra.binned(theory[name])
            found[name] = Parameter(np.where(predicted, exact, found[name].derivative))
    slope = theory[F_NL]
    f_nl = spectra.config.get("cosmology", {}).get(F_NL)
    if f_nl and predicted.any():  # the file's slope is at 0, and C_ℓ is quadratic in f_NL
        mean_slope = (spectra.constant("spectrum") - spectra.constant("spectrum_without_f_nl")) / f_nl
        slope = np.where(predicted, 2 * mean_slope - slope, slope)
    found[F_NL] = Parameter(spectra.binned(slope))
    for name in amplitude_names(spectra.outside):  # in units of theory's, whatever the mocks have
        found[name] = Parameter(spectra.binned(theory[name]))
    caution = (
        f"Without a bias, {', '.join(without)} is taken not to respond to f_nl. Give it one, or fit the "
        "other shells alone."
    )
    return found, [caution] if without else []


def _predicted(spectra: FittedSpectra) -> Booleans:
    """Whether each pair's spectrum comes from theory and not from a table, as (pair, 1)."""

    def of_theory(shell: str, other: str) -> bool:
        if shell in spectra.outside:
            return True
        keys = spectra.keys(shell)
        return bool(keys.get("bias")) and not keys.get("spectrum") and other not in keys.get("cross", {})

    return np.array([[of_theory(a, b) and of_theory(b, a)] for a, b in spectra.pairs])


def given_parameters(
    spectra: FittedSpectra, derivatives: Mapping[str, Any], taken: Sequence[str], key: str | None
) -> tuple[dict[str, Parameter], list[str]]:
    """The user's parameters, and warnings about their tables. `key` is how a command spells their option."""
    if not isinstance(derivatives, Mapping):
        raise InputError('derivatives: give them by name, as in {"n_s": array}.')
    parameters: dict[str, Parameter] = {}
    warnings: list[str] = []

    def read(name: str, given: Any) -> None:
        own_key = key or f"derivatives[{name!r}]"
        if not isinstance(name, str) or not name.strip() or not name.isprintable() or name in (*taken, BIAS):
            raise InputError(f"{own_key}: the name {name!r} is taken, or is not plain text. Choose another.")
        lmax = spectra.windows.shape[-1] - 1
        values, said = read_derivatives(
            _source(given, own_key), name, spectra.labels, needed=spectra.covered, lmax=lmax, key=own_key
        )
        if not values.any():
            raise InputError(
                f"{own_key}: the derivative by {name} is zero everywhere, so no fit can find it."
            )
        if (predicted := _predicted(spectra)).any():  # as the mocks' own spectra were
            values = values * np.where(predicted, pixel_window(spectra.rows._attributes["nside"]) ** 2, 1)
        parameters[name] = Parameter(spectra.binned(values))
        warnings.extend(said)

    faults: list[str] = []
    for name, given in derivatives.items():
        attempt(faults, partial(read, name, given))
    if faults:
        raise InputError(*faults)
    return parameters, warnings


def chosen_together(together: Sequence[str], names: Sequence[str], biases: Sequence[str]) -> tuple[str, ...]:
    """The parameters of the user's joint fit, in which "bias" stands for every shell's."""
    words = [together] if isinstance(together, str) else together
    chosen = [name for word in words for name in (biases if word == BIAS else [word])]
    if unknown := [name for name in chosen if name not in names]:
        raise InputError(f"There is no parameter {unknown[0]!r} to fit. {suggest(str(unknown[0]), names)}")
    return tuple(dict.fromkeys(chosen))


def fits(names: Sequence[str], biases: Sequence[str], together: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """List, for each parameter, all parameters that are free in the fit from which it is taken."""
    usual = {name: tuple(biases) for name in biases} | {F_NL: (F_NL, *biases)}  # a user's f_nl as well
    return {name: tuple(together) if name in together else usual.get(name, (name,)) for name in names}


def _source(given: Any, key: str) -> SpectrumSource:
    if isinstance(given, Mapping) and not {"path", "array"} & set(given):  # arrays by pair
        given = {"array": given}
    try:
        return SpectrumSource.model_validate(np.array(given) if isinstance(given, list | tuple) else given)
    except ValidationError as error:
        fault = error.errors()[0]
        place = " ".join([key, *map(str, fault["loc"][:1])])
        raise InputError(f"{place}: {fault['msg'].removeprefix('Value error, ')}.") from None
