"""The parameters of a result file, and which of them are fitted together."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pydantic import ValidationError

from hybrid_mpi.analysis.shifts.fit import Parameter
from hybrid_mpi.analysis.shifts.spectra import FittedSpectra
from hybrid_mpi.common.arrays import Booleans
from hybrid_mpi.common.errors import InputError, attempt, suggest
from hybrid_mpi.config.sources import SpectrumSource
from hybrid_mpi.files.spectra.reader import read_derivatives
from hybrid_mpi.sky.pixel_window import pixel_window

AMPLITUDE, BIAS, F_NL = "amplitude", "bias", "f_nl"


def bias_names(shells: Sequence[str]) -> list[str]:
    return [f"{BIAS}_{shell}" if shell else BIAS for shell in shells]


def own_parameters(spectra: FittedSpectra) -> tuple[dict[str, Parameter], list[str]]:
    """Those that need nothing from the user, and warnings."""
    biases = dict(zip(bias_names(spectra.shells), spectra.shells, strict=True))
    scalings = {AMPLITUDE: np.ones(len(spectra.pairs))} | {
        name: np.array([float(pair.count(shell)) for pair in spectra.pairs]) for name, shell in biases.items()
    }
    found = {name: Parameter(spectra.level * scaling[:, None], scaling) for name, scaling in scalings.items()}
    stored = spectra.rows._labels.get("pairs/parameter", ())
    without = [shell for shell in spectra.shells if not spectra.keys(shell).get("bias")]
    if F_NL not in stored or len(without) == len(spectra.shells):
        return found, []

    theory, predicted = dict(zip(stored, spectra.constant("derivative"), strict=True)), _predicted(spectra)
    for name, shell in biases.items():
        if name in theory:  # with redshift-space distortions, C_ℓ is not proportional to b²
            exact = spectra.keys(shell)["bias"] * spectra.binned(theory[name])
            found[name] = Parameter(np.where(predicted, exact, found[name].derivative))
    slope = theory[F_NL]
    if f_nl := spectra.config.get("cosmology", {}).get(
        F_NL
    ):  # the file's is at 0, and C_ℓ is quadratic in it
        mean_slope = (spectra.constant("spectrum") - spectra.constant("spectrum_without_f_nl")) / f_nl
        slope = np.where(predicted, 2 * mean_slope - slope, slope)
    found[F_NL] = Parameter(spectra.binned(slope))
    caution = (
        f"Without a bias, {', '.join(without)} is taken not to respond to f_nl. Give it one, or fit the "
        "other shells alone."
    )
    return found, [caution] if without else []


def _predicted(spectra: FittedSpectra) -> Booleans:
    """(pair, 1): whether the spectrum is theory's, and no table's."""

    def of_theory(shell: str, other: str) -> bool:
        keys = spectra.keys(shell)
        return bool(keys.get("bias")) and not keys.get("spectrum") and other not in keys.get("cross", {})

    return np.array([[of_theory(a, b) and of_theory(b, a)] for a, b in spectra.pairs])


def given_parameters(
    spectra: FittedSpectra, derivatives: Mapping[str, Any], taken: Sequence[str], key: str | None
) -> tuple[dict[str, Parameter], list[str]]:
    """The user's, and warnings about their tables. `key` is how a command spells their option."""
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
    """For each parameter, all that are free in the fit which it is taken from."""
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
