"""Paths as a config gives them: relative to its folder, and perhaps a pattern."""

import glob
import os
import re
from pathlib import Path


def anchored(path: Path, folder: Path | None) -> Path:
    if "\0" in str(path) or not path.parts:
        raise ValueError("is not the name of a file")
    path = Path(os.path.expanduser(path))
    return path if folder is None else Path(folder).absolute() / path


def is_pattern(path: Path) -> bool:
    return not os.path.lexists(path) and any(mark in str(path) for mark in "*?[")


def matching_files(path: Path) -> list[Path]:
    """What a pattern such as randoms_*.fits matches. Any other path, and one without a match, stays."""
    if not is_pattern(path):
        return [path]
    root = next(parent for parent in path.parents if os.path.isdir(parent))  # its name may hold brackets
    found = glob.glob(str(path.relative_to(root)), root_dir=root)
    return sorted((root / name for name in found), key=natural_order) or [path]


def natural_order(path: Path) -> list[str]:
    """So that part 2 comes before part 10."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), part) for part in path.parts]
