"""Whether the rows of two set-ups may share a file."""

from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

from hybrid_mpi.store.layout import Header

_SHAPING_KEYS = ("seed", "sky", "templates", "spectra", "redshift", "hybrid")


def differences(first: Header, second: Header, names: tuple[str, str]) -> list[str]:
    """What would make a row common to both come out differently. `names` call the two sides.

    Paths do not count, since the files' hashes do; nor does anything that only one side runs.
    """
    faults = []
    ours, theirs = first.layout.labels, second.layout.labels
    scenarios = [name for name in ours["scenario"] if name in theirs["scenario"]]
    methods = [name for name in ours["method"] if name in theirs["method"]]
    left, right = (dict(_flatten(_settings(header, scenarios, methods))) for header in (first, second))
    for key in dict.fromkeys([*left, *right]):
        if left.get(key) != right.get(key):
            values = (repr(side[key]) if key in side else "not set" for side in (left, right))
            faults.append(
                f"{key} is " + " but ".join(f"{v} in {n}" for v, n in zip(values, names, strict=True))
            )
    hashes, other_hashes = first.provenance["input_hashes"], second.provenance["input_hashes"]
    faults += [
        f"the file of {key} has other contents in {names[1]} than in {names[0]}"
        for key, digest in hashes.items()
        if other_hashes.get(key, digest) != digest
    ]
    return faults


def lacking(first: Header, second: Header) -> list[str]:
    """The scenarios and methods of `first` that `second` does not have."""
    return [
        f"{axis} {label!r}"
        for axis in ("scenario", "method")
        for label in first.layout.labels[axis]
        if label not in second.layout.labels[axis]
    ]


def _settings(header: Header, scenarios: list[str], methods: list[str]) -> dict[str, Any]:
    config = header.provenance["config"]
    settings = {key: config[key] for key in (*_SHAPING_KEYS, *methods) if key in config}
    for table in ("sky", "templates"):
        settings[table] = {key: _without_path(value) for key, value in config[table].items()}
    if "hybrid" not in methods:
        settings["hybrid"] = {key: config["hybrid"][key] for key in ("n_sigma", "null_mocks")}
    return settings | {
        "science_version": int(header.attributes["science_version"]),
        "the list of templates": list(header.layout.labels["template"]),
        "scenarios": {name: config["scenarios"][name] for name in scenarios},
        "plugins": {name: _plugin(target) for name, target in config["plugins"].items() if name in methods},
        "the version of the method": {name: header.provenance["method_versions"][name] for name in methods},
    }


def _without_path(value: Any) -> Any:
    return value | {"path": "a file"} if isinstance(value, dict) else value


def _plugin(target: str) -> str:
    """Its module and class, wherever the file lies."""
    return PurePath(target).name


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
