"""The provenance that accumulates when rows of several jobs share a file."""

from collections.abc import Mapping
from typing import Any

Provenance = Mapping[str, Any]


def package_sets(provenance: Provenance) -> list[dict[str, str]]:
    """Every set of package versions that has written rows, the earliest first."""
    return [provenance["packages"], *provenance.get("other_packages", ())]


def package_changes(first: Provenance, second: Provenance) -> str | None:
    """The end of a warning, if some package has more than one version in the two."""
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
    """The entries that must hold for the rows of both."""
    sets = package_sets(first)
    sets += [packages for packages in package_sets(second) if packages not in sets]
    return {
        "input_hashes": first["input_hashes"] | second["input_hashes"],
        "method_sources": first.get("method_sources", {}) | second.get("method_sources", {}),
        "packages": sets[0],
        **({"other_packages": sets[1:]} if sets[1:] else {}),
    }
