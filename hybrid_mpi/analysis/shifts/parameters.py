"""The parameters of a result file, and which of them are fitted together."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pydantic import ValidationError

from hybrid_mpi.analysis.shifts.fit import Parameter
from hybrid_mpi.analysis.shifts.spectra import FittedSpectra
from hybrid_mpi.common.errors import InputError, attempt, suggest
from hybrid_mpi.config.sources import SpectrumSource
from hybrid_mpi.files.spectra.derivatives import read_derivatives

AMPLITUDE, BIAS, F_NL = "amplitude", "bias", "f_nl"


def bias_names(shells: Sequence[str]) -> list[str]:
    return [f"{BIAS}_{shell}" if shell else BIAS for shell in shells]


def own_parameters(spectra: FittedSpectra) -> dict[str, Parameter]:
    """Those that need nothing from the user."""
    scalings = {AMPLITUDE: np.ones(len(spectra.pairs))} | {
        name: np.array([float(pair.count(shell)) for pair in spectra.pairs])
        for shell, name in enumerate(bias_names(spectra.shells))
    }
    return {name: Parameter(spectra.level * scaling[:, None], scaling) for name, scaling in scalings.items()}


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
        lmax = spectra.windows.shape[1] - 1
        values, said = read_derivatives(
            _source(given, own_key), name, spectra.labels, needed=spectra.covered, lmax=lmax, key=own_key
        )
        if not values.any():
            raise InputError(
                f"{own_key}: the derivative by {name} is zero everywhere, so no fit can find it."
            )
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
    usual = {name: tuple(biases) for name in biases} | {F_NL: (F_NL, *biases)}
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
