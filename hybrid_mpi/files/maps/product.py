"""The columns and keywords of the file that `hybrid-mpi maps` writes, for its writer and its readers."""

from collections.abc import Mapping

COVERAGE, REGION = "COVERAGE", "REGION"
VARIANCE_SUFFIX = "_VAR"  # the column of Σw² is named after its column of counts
SHELL_COLUMNS = ("COUNTS", "COUNTS_VAR", COVERAGE, "DELTA", "ARF_I", "ARF_II")

CENTRE, WIDTH, REDSHIFT_COLUMN = "ZCENTRE", "ZSIGMA", "ZCOLUMN"
REDSHIFT_SPREADS = ("ZVAR1", "ZVAR2")  # times Σw², the shot noise of each estimator's sum
RANDOMS_A_PIXEL, RANDOMS_NOISE, MASK_AREA = "NRANDOM", "RNOISE", "MASKAREA"
SHARED, MOST_SHARING = "WSUM", 9999  # WSUM2 is Σw·w₂ over the galaxies; a keyword has 8 letters
CUT = "SHELLCUT"  # JSON: the condition that this shell's galaxies meet, beyond those of the recipe
RECIPE = "RECIPE"  # JSON: the catalogue, the randoms and the mask, as a config gives them


def is_ours(header: Mapping[str, object]) -> bool:
    return str(header.get("CREATOR", "")).startswith("hybrid_mpi")
