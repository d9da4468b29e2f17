"""The header of a file with shells, from the header that each would have alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_mpi.common.shell_names import PAIR, SHELL, SHELL_ATTRIBUTES, pair_label, shell_folder
from hybrid_mpi.experiment.tomography import PAIR_FIELDS, Spectra, Tomography
from hybrid_mpi.store.layout import Header, Layout

Constants = dict[str, tuple[tuple[str, ...], Any]]  # each dataset's axes and values
_NEVER_SHARED = ("survey/spectrum", "survey/achieved_spectrum")
PARAMETER = "pairs/parameter"


def joint_header(tomography: Tomography, headers: Mapping[str, Header], provenance: dict[str, Any]) -> Header:
    """An axis or a constant stays at the root if all shells have the same; else each has its own."""
    parts = list(headers.values())
    shared = set(_agreed([part.layout.labels for part in parts]))
    shared |= {
        name
        for name in _agreed([part.constants for part in parts])
        if name not in _NEVER_SHARED and shared >= set(parts[0].layout.constants[name])
    }
    labels: dict[str, Any] = {SHELL: tuple(headers), PAIR: tuple(map(pair_label, tomography.pairs.pairs))}
    if tomography.derivatives:
        labels[PARAMETER] = tuple(tomography.derivatives)
    constants = _of_pairs(tomography)
    constants["band_window"] = (("band", "window_ell"), parts[0].constants["band_window"])
    for name in SHELL_ATTRIBUTES:
        constants[f"shell_{name}"] = ((SHELL,), np.array([part.attributes[name] for part in parts]))
    measured = list(PAIR_FIELDS)
    for shell, part in headers.items():
        folder, layout = shell_folder(shell), part.layout
        place = {
            name: name if name in shared else folder + name for name in (*layout.labels, *part.constants)
        }
        labels |= {place[axis]: values for axis, values in layout.labels.items()}
        for name, axes in layout.constants.items():
            constants[place[name]] = (tuple(place[axis] for axis in axes), part.constants[name])
        measured += [
            replace(field, name=folder + field.name, axes=tuple(place[axis] for axis in field.axes))
            for field in layout.measured
        ]
    frames = {part.attributes["frame"] for part in parts} - {"unknown"}
    return Header(
        Layout(labels, tuple(measured), {name: axes for name, (axes, _) in constants.items()}),
        {name: values for name, (_, values) in constants.items()},
        _agreed([part.attributes for part in parts]) | {"frame": min(frames, default="unknown")},
        provenance,
    )


def _agreed(tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    return {
        name: value
        for name, value in tables[0].items()
        if all(
            np.array_equal(value, other.get(name, ()), np.asarray(value).dtype.kind == "f")
            for other in tables
        )
    }


def _of_pairs(tomography: Tomography) -> Constants:
    pairs, axes = tomography.pairs.pairs, (PAIR, "window_ell")
    wanted = np.array([tomography.wanted(pair) for pair in pairs])

    def stacked(spectra: Spectra) -> np.ndarray:
        return np.array([spectra.get(pair, np.zeros(wanted.shape[1])) for pair in pairs])

    constants: Constants = {
        "pairs/spectrum": (axes, wanted),
        "pairs/achieved_spectrum": (axes, np.array([tomography.fields.achieved(pair) for pair in pairs])),
    }
    if tomography.without_f_nl:
        given = dict(zip(pairs, wanted, strict=True))
        constants["pairs/spectrum_without_f_nl"] = (axes, stacked({**given, **tomography.without_f_nl}))
    if tomography.derivatives:
        derivatives = np.array([stacked(own) for own in tomography.derivatives.values()])
        constants["pairs/derivative"] = ((PARAMETER, *axes), derivatives)
    bandpowers = tomography.pairs.bandpowers.values()
    if len(set(bandpowers)) > 1:
        constants["pairs/band_window"] = (
            (PAIR, "band", "window_ell"),
            np.array([own.windows for own in bandpowers]),
        )
    return constants
