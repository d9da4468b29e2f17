"""Whether the rows of two set-ups may share a file, and the provenance that then holds for both."""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from hybrid_mpi.common.arrays import ARRAY_PATH, digest
from hybrid_mpi.common.shell_names import SHELL
from hybrid_mpi.store.layout import FIRST_SHAPING_KEYS, Header

ROUNDING = 1e-4  # of an array's largest value: what another processor may do to a fitted spectrum
AS_PREPARED = "as prepared from the inputs"
_VERSION = "the version of the method"
_SOURCE = "the code of the plug-in"
# Version 2 changed only what the methods' own versions tell apart.
_SAME_SCIENCE = {1: 2}


def identity(header: Header) -> str:
    """Return a digest of the prepared arrays, the inputs and every setting that shapes a row."""
    labels = header.layout.labels
    settings = _settings(header, header, list(labels["scenario"]), list(labels["method"]))
    facts = [settings, header.provenance["input_hashes"], digest(*_prepared(header).values())]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def differences(
    first: Header, second: Header, names: tuple[str, str], apart_from: Collection[str] = ()
) -> list[str]:
    """List what would make a row come out differently in the two set-ups, which are called by `names`.

    Paths do not count, since the files' hashes do; nor does anything that only one side runs, or the
    methods that it is `apart_from`.
    """
    if identity(first) == identity(second):
        return []
    faults = []
    ours, theirs = first.layout.labels, second.layout.labels
    scenarios = [name for name in ours["scenario"] if name in theirs["scenario"]]
    methods = [name for name in ours["method"] if name in theirs["method"] and name not in apart_from]
    left, right = (
        dict(_flatten(_settings(*pair, scenarios, methods))) for pair in ((first, second), (second, first))
    )
    excused = {f"{_VERSION}.{name}" for name in (*mended(first, second), *mended(second, first))}
    for key in dict.fromkeys([*left, *right]):
        if left.get(key) == right.get(key) or key in excused:
            continue
        if key.startswith(_SOURCE):
            plugin = key.removeprefix(f"{_SOURCE}.")
            faults.append(f"the code of plugins.{plugin} has other contents in {names[1]} than in {names[0]}")
        else:
            values = (repr(side[key]) if key in side else "not set" for side in (left, right))
            faults.append(
                f"{key} is " + " but ".join(f"{v} in {n}" for v, n in zip(values, names, strict=True))
            )
    hashes, other_hashes = first.provenance["input_hashes"], second.provenance["input_hashes"]
    faults += [
        f"the {'array' if left.get(f'{key}.path') == ARRAY_PATH else 'file'} of {key} has other contents in "
        f"{names[1]} than in {names[0]}"
        for key, content in hashes.items()
        if other_hashes.get(key, content) != content
    ]
    arrays, other_arrays = _prepared(first), _prepared(second)
    return faults or [
        f"{name}, {AS_PREPARED}, is not the same in {names[1]} as in {names[0]}"
        for name, values in arrays.items()
        if not _alike(values, other_arrays.get(name, values))
    ]


def changed_methods(first: Header, second: Header) -> list[str]:
    """List the methods whose options, version or code differ between the two set-ups."""
    return [
        name
        for name in first.layout.labels["method"]
        if name in second.layout.labels["method"]
        and _settings_of(name, first, second) != _settings_of(name, second, first)
    ]


def mended(older: Header, newer: Header) -> list[str]:
    """List the methods whose version in `newer` only mends faults of that in `older`."""
    return [
        name
        for name, version in older.provenance["method_versions"].items()
        if version in newer.provenance.get("set_up", {}).get("mended_versions", {}).get(name, ())
    ]


def lacking(first: Header, second: Header) -> list[str]:
    """List the scenarios and methods of `first` that `second` does not have."""
    return [
        f"{axis} {label!r}"
        for axis in ("scenario", "method")
        for label in first.layout.labels[axis]
        if label not in second.layout.labels[axis]
    ]


def _prepared(header: Header) -> dict[str, np.ndarray]:
    pixels = {name: labels for name, labels in header.layout.labels.items() if name.endswith("survey/pixel")}
    return {name: np.asarray(values) for name, values in sorted({**pixels, **header.constants}.items())}


def _alike(ours: np.ndarray, theirs: np.ndarray) -> bool:
    scale = np.abs(np.nan_to_num(ours)).max(initial=0) if ours.dtype.kind == "f" else 0
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 0, ROUNDING * scale, equal_nan=True)


def _settings(header: Header, other: Header, scenarios: list[str], methods: list[str]) -> dict[str, Any]:
    """The settings that shape a row. An option that only the release of `other` knows has its default."""
    config, set_ups = header.provenance["config"], [x.provenance.get("set_up", {}) for x in (header, other)]
    keys = [*FIRST_SHAPING_KEYS, *(key for set_up in set_ups for key in set_up.get("keys", ()))]
    settings = {key: config[key] for key in keys if key in config}
    own = {name: _settings_of(name, header, other) for name in methods}
    settings |= {name: entries.pop("options") for name, entries in own.items()}
    if "hybrid" not in methods:
        settings["hybrid"] = {key: config["hybrid"][key] for key in ("n_sigma", "null_mocks")}
    sources = {key: settings[key] for key in settings if key not in methods}
    sources["scenarios"] = {name: config["scenarios"][name] for name in scenarios}
    science = int(header.attributes["science_version"])
    return (
        settings
        | _without_places(sources)
        | set_ups[0].get("derived", {})
        | {
            "science_version": _SAME_SCIENCE.get(science, science),
            "the list of shells": list(header.layout.labels.get(SHELL, ())),
            **{
                f"the list of {axis}s": list(labels)
                for axis, labels in header.layout.labels.items()
                if axis.rpartition("/")[2] == "template"
            },
            **{
                key: {name: entries[key] for name, entries in own.items() if key in entries}
                for key in ("plugins", _VERSION, _SOURCE)
            },
        }
    )


def _settings_of(method: str, header: Header, other: Header) -> dict[str, Any]:
    """A plug-in's code counts only if both sides have recorded it."""
    config, sources = header.provenance["config"], header.provenance.get("method_sources", {})
    defaults = other.provenance.get("set_up", {}).get("defaults", {}).get(method, {})
    settings = {
        "options": defaults | config.get(method, {}),
        _VERSION: header.provenance["method_versions"][method],
    }
    if method in config["plugins"]:
        settings["plugins"] = PurePath(config["plugins"][method]).name  # wherever its file lies
    if method in sources and method in other.provenance.get("method_sources", {}):
        settings[_SOURCE] = sources[method]
    return settings


def _without_places(value: Any) -> Any:
    """Remove the paths of files and the digests of arrays from settings, since the hashes cover both."""
    if not isinstance(value, dict):
        return value
    if value.get("path") == ARRAY_PATH:
        return {key: item for key, item in value.items() if key != "array"}
    located = isinstance(value.get("path"), str | list)
    return {key: _without_places(item) for key, item in value.items()} | (
        {"path": "a file"} if located else {}
    )


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


Provenance = Mapping[str, Any]


def package_sets(provenance: Provenance) -> list[dict[str, str]]:
    """Every set of package versions that has written rows, the earliest first."""
    return [provenance["packages"], *provenance.get("other_packages", ())]


def package_changes(first: Provenance, second: Provenance) -> str | None:
    """Describe the packages whose versions differ between the two, as the end of a warning, if any do."""
    versions: dict[str, dict[str, None]] = {}
    for packages in (*package_sets(first), *package_sets(second)):
        for name, version in packages.items():
            versions.setdefault(name, {})[version] = None
    changed = [f"{name} {' → '.join(found)}" for name, found in versions.items() if len(found) > 1]
    if not changed:
        return None
    return (
        f"{', '.join(changed)}. Another version may draw other random numbers for the same mock, so rows "
        "may not be reproducible, or paired between jobs. The provenance lists every version."
    )


def joined_history(first: Provenance, second: Provenance) -> dict[str, Any]:
    """The entries of the provenance that must hold for the rows of both set-ups."""
    sets = package_sets(first)
    sets += [packages for packages in package_sets(second) if packages not in sets]
    return {
        "input_hashes": first["input_hashes"] | second["input_hashes"],
        "method_sources": first.get("method_sources", {}) | second.get("method_sources", {}),
        "packages": sets[0],
        **({"other_packages": sets[1:]} if sets[1:] else {}),
    }
