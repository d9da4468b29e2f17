"""Runs a tutorial as it is written, and compares what it quotes with what is printed."""

import io
import re
import shlex
from contextlib import chdir, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hybrid_mpi.cli import main
from tools.support.reference_setup import ROOT

PAGE = ROOT / "docs" / "tutorial.md"
BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])([-+]?\d+(?:\.(\d+))?(?:e([-+]?\d+))?)")
# On another processor a last digit may round the other way, and a few mocks may get other shot noise.
LAST_DIGITS = 1.5
SHARE = 0.03


@dataclass
class Walk:
    """`outputs` pairs each text block of the page with all that the command before it printed."""

    outputs: list[tuple[str, str]] = field(default_factory=list)
    names: dict[str, Any] = field(default_factory=dict)  # what the Python blocks defined


def walk_through(folder: Path, page: Path = PAGE) -> Walk:
    walk, printed = Walk(), io.StringIO()
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "text":
            walk.outputs.append((text, printed.getvalue()))
            continue
        with chdir(folder), redirect_stdout(printed := io.StringIO()):
            if language == "toml":
                Path("clean.toml").write_text(text, "utf-8")
            elif language == "python":
                exec(text, walk.names)
            else:
                program, *arguments = shlex.split(text)
                if program != "hybrid-mpi" or main(arguments) != 0:
                    raise RuntimeError(f"The tutorial's command failed: {text}")
    return walk


def stale_lines(quoted: str, printed: str) -> list[str]:
    """The lines of `quoted` that no printed line matches, in its words and in its numbers."""
    lines = printed.splitlines()
    return [line for line in quoted.splitlines() if line and not any(_agree(line, x) for x in lines)]


def _agree(quoted: str, printed: str) -> bool:
    if NUMBER.sub("#", quoted).split() != NUMBER.sub("#", printed).split():
        return False
    for (old, decimals, exponent), (new, *_) in zip(
        NUMBER.findall(quoted), NUMBER.findall(printed), strict=True
    ):
        rounding = LAST_DIGITS * 10.0 ** (int(exponent or 0) - len(decimals)) if decimals else 0
        if abs(float(old) - float(new)) > max(rounding, SHARE * abs(float(new))):
            return False
    return True
