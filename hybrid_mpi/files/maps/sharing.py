"""Whether two maps of counts hold the same galaxies, from what `hybrid-mpi maps` wrote in their headers."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_mpi.config.sources import MapSource
from hybrid_mpi.files.maps import product
from hybrid_mpi.files.maps.layers import COUNTS
from hybrid_mpi.files.maps.reader import MapFile, file_settings
from hybrid_mpi.sky.shared_galaxies import sharing_of_gaussians

Header = Mapping[str, Any]
NEGLIGIBLE = 0.005


@dataclass(frozen=True)
class Sharing:
    """The correlation of two maps' shot noise. A `doubt` says why it may be wrong."""

    value: float
    doubt: str | None = None


def stated_sharing(first: MapSource, second: MapSource) -> Sharing | None:
    """None where the files do not tell."""
    files = [MapFile({COUNTS: source}) for source in (first, second)]
    # By content, so that a copy of a file or of an array counts as the same galaxies.
    alike = file_settings(first)[1:] == file_settings(second)[1:] and files[0].columns == files[1].columns
    if alike and files[0].digest() == files[1].digest():
        return Sharing(1.0)
    one, other = (file.header for file in files)
    if not (product.is_ours(one) and product.is_ours(other)):
        return None
    keys = [product.SHARED + str(header.get("EXTNAME", "")).removeprefix("SHELL") for header in (one, other)]
    if first.path.samefile(second.path) and all(key in header for key in keys for header in (one, other)):
        found = Sharing(one[keys[1]] / np.sqrt(one[keys[0]] * other[keys[1]]))
    elif product.CENTRE in one and product.CENTRE in other:
        found = _from_redshifts(one, other)
    elif _sources(one, "catalogue") & _sources(other, "catalogue"):
        found = Sharing(0.0, "they come from one catalogue, and its cuts are taken to share no galaxy")
    else:
        return None
    if not _sources(one, "randoms") & _sources(other, "randoms"):
        return found
    # The randoms' noise is part of each map's, and all of it is common to the two.
    own, theirs = (header.get(product.RANDOMS_NOISE, 0.0) for header in (one, other))
    return Sharing((found.value + np.sqrt(own * theirs)) / np.sqrt((1 + own) * (1 + theirs)), found.doubt)


def _from_redshifts(one: Header, other: Header) -> Sharing:
    value = sharing_of_gaussians(*((x[product.CENTRE], x[product.WIDTH]) for x in (one, other)))
    if value < NEGLIGIBLE:
        return Sharing(0.0)
    if _recipe(one).get("catalogue") != _recipe(other).get("catalogue"):
        return Sharing(0.0, "they overlap in redshift, but their catalogues or cuts differ")
    return Sharing(value, "their files do not state it, so it is worked out for a flat dN/dz")


def _recipe(header: Header) -> dict[str, Any]:
    return json.loads(header.get(product.RECIPE, "{}"))


def _sources(header: Header, role: str) -> set[str]:
    paths = _recipe(header).get(role, {}).get("path", [])
    return {paths} if isinstance(paths, str) else set(paths)
