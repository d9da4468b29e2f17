"""Whether two maps of counts hold the same galaxies, from what `hybrid-mpi maps` wrote in their headers."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import ValidationError

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import CatalogueSource, MapSource
from hybrid_mpi.files.catalogues.reader import Catalogue, catalogue_files
from hybrid_mpi.files.maps import product
from hybrid_mpi.files.maps.layers import COUNTS
from hybrid_mpi.files.maps.reader import MapFile, file_settings
from hybrid_mpi.sky.redshift import shell_weight
from hybrid_mpi.sky.shared_galaxies import sharing_of_gaussians

Header = Mapping[str, Any]
NEGLIGIBLE = 0.005


@dataclass(frozen=True)
class Sharing:
    """The correlation of two maps' shot noise. A `doubt` says why it may be wrong."""

    value: float
    doubt: str | None = None


def stated_sharing(first: MapSource, second: MapSource) -> Sharing | None:
    """Work out from two shells' files how far they share galaxies. None where the files do not tell."""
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
        found = _from_redshifts(*files)
    elif _sources(one, "catalogue") & _sources(other, "catalogue"):
        doubt = "they come from one catalogue, and its cuts are taken to share no galaxy"
        found = _from_catalogue(*files) or Sharing(0.0, doubt)
    else:
        return None
    if not _sources(one, "randoms") & _sources(other, "randoms"):
        return found
    # The randoms' noise is part of each map's, and all of it is common to the two.
    own, theirs = (header.get(product.RANDOMS_NOISE, 0.0) for header in (one, other))
    return Sharing((found.value + np.sqrt(own * theirs)) / np.sqrt((1 + own) * (1 + theirs)), found.doubt)


def _from_redshifts(first: MapFile, second: MapFile) -> Sharing:
    one, other = first.header, second.header
    value = sharing_of_gaussians(*((x[product.CENTRE], x[product.WIDTH]) for x in (one, other)))
    if value < NEGLIGIBLE:
        return Sharing(0.0)
    if _sample(one) != _sample(other):
        doubt = "they overlap in redshift, but their catalogues or cuts differ"
        return _from_catalogue(first, second) or Sharing(0.0, doubt)
    return Sharing(value, "their files do not state it, so it is worked out for a flat dN/dz")


def _from_catalogue(*files: MapFile) -> Sharing | None:
    """Count what two samples of one catalogue share. None if it has gone, or changed since it was mapped."""
    made = min(file.path.stat().st_mtime for file in files)
    sums = np.zeros((2, 2))
    with suppress(InputError, OSError, ValidationError):
        one, other = (CatalogueSource(**_sample(file.header)) for file in files)
        if (one.path, one.hdu) != (other.path, other.hdu):
            return None
        if all(path.stat().st_mtime <= made for path in catalogue_files(one, "")):
            for weights in zip(_weights(one, files[0].header), _weights(other, files[1].header), strict=True):
                sums += np.inner(weights, weights)
            return Sharing(sums[0, 1] / np.sqrt(sums[0, 0] * sums[1, 1]))
    return None


def _weights(source: CatalogueSource, header: Header) -> Iterator[np.ndarray]:
    """Yield each row's weight in a shell, a chunk at a time. It is 0 for a row that was dropped."""
    for points in Catalogue(source, need_redshift=product.CENTRE in header).chunks():
        weights = np.zeros(len(points.kept))
        weights[points.kept] = points.weight
        if product.CENTRE in header and points.redshift is not None:
            shell = {"centre": header[product.CENTRE], "width": header[product.WIDTH]}
            weights[points.kept] *= shell_weight(points.redshift, **shell)
        yield weights


def _sample(header: Header) -> dict[str, Any]:
    """The keys of the catalogue that a shell was made from, with the shell's own cut among the others."""
    keys = _recipe(header).get("catalogue", {})
    own = [json.loads(header[product.CUT])] if product.CUT in header else []
    return keys | {"cut": [*keys.get("cut", []), *own]}


def _recipe(header: Header) -> dict[str, Any]:
    return json.loads(header.get(product.RECIPE, "{}"))


def _sources(header: Header, role: str) -> set[str]:
    paths = _recipe(header).get(role, {}).get("path", [])
    return {paths} if isinstance(paths, str) else set(paths)
