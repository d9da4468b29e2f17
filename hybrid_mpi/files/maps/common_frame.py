"""Choose the one frame that all maps are brought to."""

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.sources import Frame
from hybrid_mpi.files.formats.base import listing
from hybrid_mpi.files.maps.layers import COUNTS
from hybrid_mpi.files.maps.reader import MapFile


def common_frame(
    wanted: Frame | None, counts: MapFile | None, mask: MapFile | None, templates: list[MapFile]
) -> Frame | None:
    if counts and counts.frame:
        if wanted not in (None, counts.frame):
            raise InputError(
                f"{COUNTS}: {counts.path}: is {counts.frame}, but sky.frame is {wanted}. Rotating "
                "counts would "
                f'change their shot noise: set sky.frame = "{counts.frame}".'
            )
        return counts.frame
    if wanted or (mask and mask.frame):
        return wanted or (mask.frame if mask else None)
    stated = [file for file in templates if file.frame]
    unstated = [file for file in (counts, mask) if file]
    if unstated and len({file.frame for file in stated}) > 1:
        raise InputError(
            f"{unstated[0].label}: {unstated[0].path}: states no frame, and the templates differ "
            f"({'; '.join(f'{file.label} is {file.frame}' for file in stated)}). Set sky.frame to "
            "this map's frame."
        )
    return stated[0].frame if stated else None


def frame_warnings(files: list[MapFile], frame: Frame | None) -> list[str]:
    """A frame left unstated is in doubt once any map is known not to be equatorial."""
    unstated = [key for file in files if file.frame is None for key in file.sources]
    if not unstated or not any(file.frame not in (None, "equatorial") for file in files):
        return []
    return [
        f"{listing(unstated)}: no frame is stated, so {frame} was assumed. If that is wrong, "
        f"set {listing([f'{key}.frame' for key in unstated])}."
    ]
