"""`fit`: from a cleaned folder to biases, f_NL and lensing amplitudes."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from hybrid_mpi.analysis.inference.inputs import GALAXIES, INPUTS_FILE, LENSING, LikelihoodInputs
from hybrid_mpi.analysis.inference.model import BandpowerModel, parameter_groups, term_spectra
from hybrid_mpi.analysis.inference.posterior import fit_parameters
from hybrid_mpi.analysis.residuals import Band, wholly_within
from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.common.shell_names import pair_label
from hybrid_mpi.config.shells import Cosmology
from hybrid_mpi.report.fit import write_fit
from hybrid_mpi.sky.theory import TermSpectra

LINEAR_WAVENUMBER = 0.2  # per Mpc; about where analyses stop trusting one bias for all scales


def fit(
    folder: str | Path,
    parameters: Sequence[str] | None = None,
    ell: Band | None = None,
    *,
    shells: Sequence[str] | None = None,
    cosmology: Mapping[str, Any] | None = None,
    output: str | Path | None = None,
    seed: int = 0,
    quiet: bool = False,
) -> dict[str, Any]:
    """Fit theory to the bandpowers of a cleaned folder, as `hybrid-mpi fit` does. It needs CAMB.

    Parameters
    ----------
    folder : path
        What `clean` wrote, from a config whose shells have `redshift`.
    parameters : list of str, optional
        Any of "bias", "f_nl" and "lensing", or single names such as "bias_near" and "amplitude_kappa". The
        default is every bias, and the amplitude of each CMB lensing map. A parameter that is left out keeps
        its value from the config, and an amplitude keeps 1.
    ell : (int, int), optional
        The first and last multipole. Only bands that lie wholly between them are fitted. The default is all.
    shells : list of str, optional
        The shells whose spectra are fitted. The default is all.
    cosmology : dict, optional
        Keys of [cosmology], in place of those that the cleaning's config had.
    output : path, optional
        The folder for `fit.html`, `fit.json`, the samples and the figures. The default is `folder`.
    seed : int
        The seed of the sampler.
    quiet : bool
        Whether to keep the warnings off the terminal.

    Returns
    -------
    dict
        What `fit.json` holds. Under "parameters", each has its best fit as "value", the posterior's 68%
        interval from "lower" to "upper", half its width as "error", and "median". Biases are absolute.
        "chi2", "dof" and "p_value" judge the best fit, and under "pairs" each spectrum alone. "ell" is the
        range that was fitted, and "warnings" is a list of sentences.

    Examples
    --------
    This simulates galaxies with a bias of 2, cleans their map, and finds the bias again.

    >>> import healpy as hp
    >>> np.random.seed(1)
    >>> red = {"redshift": [0.3, 0.05]}
    >>> spectrum = hybrid_mpi.theory({"red": red | {"bias": 2}}, lmax=47)["red", "red"]
    >>> density = 1 + hp.ud_grade(hp.synfast(spectrum, 64), 16)
    >>> seeing = np.random.uniform(0.8, 1.2, len(density))
    >>> red["counts"] = np.random.poisson(1000 * density / seeing)
    >>> config = {"mocks": 20, "sky": {"nside": 16}, "shells": {"red": red}, "templates": {"seeing": seeing}}
    >>> _ = hybrid_mpi.clean(config, "cleaned", method="multiplicative", quiet=True)
    >>> bias = hybrid_mpi.fit("cleaned", ["bias"], ell=(2, 31), quiet=True)["parameters"]["bias_red"]
    >>> abs(bias["value"] - 2) < 3 * bias["error"] < 0.3
    True
    """
    folder = Path(folder)
    output = Path(output or folder)
    inputs = _chosen(read_inputs(folder), shells, ell)
    free = _free_parameters(inputs, parameters)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer):
        raise InputError(f"seed: must be a whole number, not {seed!r}.")
    settings = _cosmology(inputs.cosmology | dict(cosmology or {}))
    terms = term_spectra(inputs.tracers, len(inputs.pixel_windows) - 1, settings)
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {output} cannot be made: {error.strerror}. Choose another.") from None
    found = fit_parameters(BandpowerModel(inputs, terms, free), seed)
    summary = found.summary()
    summary["warnings"] = [
        *_failed_tests(folder, shells),
        *summary["warnings"],
        *_nonlinear_scales(inputs, terms),
    ]
    write_fit(output, found, summary)
    for warning in summary["warnings"]:
        Console(quiet=quiet).warn(warning)
    return summary


def read_inputs(folder: Path) -> LikelihoodInputs:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the one that `hybrid-mpi clean -o` wrote.")
    if not (folder / INPUTS_FILE).exists():
        raise InputError(
            f"{folder} has no {INPUTS_FILE}. Give the top folder of a finished `hybrid-mpi clean`. Its "
            "config needs counts and a redshift in a [shells.NAME] table, even for a lone map. A cleaning "
            "with --weights-only, with clean.joint = false or by release 1.0 must be run again."
        )
    return LikelihoodInputs.load(folder / INPUTS_FILE)


def _failed_tests(folder: Path, shells: Sequence[str] | None) -> Iterator[str]:
    """Warn of the shells that failed their null tests.

    A parameter can absorb what the cleaning left, so a good χ² is no reason to trust the fit.
    """
    try:
        cleaning = json.loads((folder / "summary.json").read_bytes())
    except (OSError, ValueError):
        yield f"{folder} has no readable summary.json, so it is not known whether its null tests passed."
        return
    chosen = {shells} if isinstance(shells, str) else set(shells or cleaning["shells"])
    failed = [
        f"{name} ({', '.join(own['verdict']['remaining'])})"
        for name, own in cleaning["shells"].items()
        if name in chosen and not own["verdict"]["passed"]
    ]
    pairs = {pair_label((a, b)) for a in chosen for b in chosen}
    if failed := failed + [label for label in cleaning["verdict"]["remaining"] if label in pairs]:
        yield (
            f"The cleaning failed its null tests for {'; '.join(failed)}. What is left can pass for f_NL or "
            "for a bias, even with a good χ². Read its report, and leave out the bands or shells in doubt."
        )


def _cosmology(table: Mapping[str, Any]) -> dict[str, Any]:
    try:
        return Cosmology.model_validate(table).model_dump()
    except ValidationError as error:
        raise InputError(*(f"cosmology.{x['loc'][0]}: {x['msg']}." for x in error.errors())) from None


def _chosen(inputs: LikelihoodInputs, shells: Sequence[str] | None, ell: Band | None) -> LikelihoodInputs:
    """Outside maps other than CMB lensing have no theory, and are left out."""
    every = inputs.names(GALAXIES)
    names = [shells] if isinstance(shells, str) else list(shells or every)
    if unknown := [name for name in names if name not in every]:
        raise InputError(f"This cleaning has no shell {unknown[0]!r}. {suggest(str(unknown[0]), every)}")
    if faults := [
        f"shells.{name}.redshift: theory needs the shell's n(z). Add it to the config, as in redshift = "
        "[0.5, 0.05], and run `hybrid-mpi clean` again."
        for name in names
        if "z" not in inputs.tracers[name]
    ]:
        raise InputError(*faults)
    bands = wholly_within(inputs.edges[:-1], inputs.edges[1:] - 1, ell)
    inputs = inputs.only([*names, *inputs.names(LENSING)], bands)
    crossed = [name for place, name in enumerate(inputs.tracers) if place in inputs.pairs]
    return inputs.only(crossed, slice(0, len(inputs.edges) - 1))


def _free_parameters(inputs: LikelihoodInputs, words: Sequence[str] | None) -> list[str]:
    groups = parameter_groups(inputs.names(GALAXIES), inputs.names(LENSING))
    known = groups | {name: [name] for group in groups.values() for name in group}
    words = [words] if isinstance(words, str) else words
    for word in words or ():
        if word not in known:
            raise InputError(f"There is no parameter {word!r} to fit. {suggest(str(word), list(known))}")
        if not known[word]:
            raise InputError(
                "There is no lensing amplitude to fit. Give the cleaning a [clean.tracers.NAME] table with "
                f'quantity = "{LENSING}".'
            )
    free = list(dict.fromkeys(name for word in words or ("bias", "lensing") for name in known[word]))
    for shell, name in zip(inputs.names(GALAXIES), groups["bias"], strict=True):
        if name not in free and inputs.tracers[shell]["bias"] is None:
            raise InputError(
                f"{name} is neither fitted nor known. Add bias to the parameters, or give "
                f"shells.{shell}.bias and run `hybrid-mpi clean` again."
            )
    if len(free) > inputs.values.size:
        raise InputError(
            f"{inputs.values.size} bandpower(s) cannot fix {len(free)} parameters. Widen the range of ℓ."
        )
    return free


def _nonlinear_scales(inputs: LikelihoodInputs, terms: TermSpectra) -> list[str]:
    limits = {}
    for name in terms.shells:
        z, nz = (np.array(inputs.tracers[name][key]) for key in ("z", "nz"))
        distance = np.interp(np.trapezoid(z * nz, z), terms.matter.z, terms.matter.distance)
        limits[name] = int(LINEAR_WAVENUMBER * distance)
    nearest = min(limits, key=limits.__getitem__)
    text = (
        f"Beyond ℓ = {limits[nearest]}, the shell {nearest} is fitted at wavenumbers over "
        f"{LINEAR_WAVENUMBER} per Mpc, where one bias may not serve all scales. Check that a narrower range "
        "of ℓ gives the same values."
    )
    return [text] if inputs.edges[-1] - 1 > limits[nearest] else []
