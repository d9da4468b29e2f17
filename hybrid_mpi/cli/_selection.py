"""The options with which `summary`, `shifts` and `report` choose what to show."""

import argparse
import re
from pathlib import Path
from typing import Any


def add_selection(parser: argparse.ArgumentParser) -> None:
    add_rows(parser)
    parser.add_argument(
        "--bands",
        type=ell_ranges,
        metavar="A-B,…",
        help="ranges of ℓ (default: 2-20,80-120,200-256 at Nside 128, and the like at others)",
    )
    parser.add_argument(
        "--pair", action="append", metavar="A*B", help="with shells, only this pair or shell; repeatable"
    )


def add_rows(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="OUT.h5", help="the result file, finished or not")
    for name in ("scenario", "method"):
        parser.add_argument(
            f"--{name}", action="append", metavar="NAME", help=f"only this {name}; repeatable"
        )
    parser.add_argument(
        "--skip-diverged", action="store_true", help="leave out the mocks in which a method diverged"
    )


def selection(args: argparse.Namespace) -> dict[str, Any]:
    return {"bands": args.bands, "pairs": args.pair} | chosen_rows(args)


def chosen_rows(args: argparse.Namespace) -> dict[str, Any]:
    return {
        "scenarios": args.scenario,
        "methods": args.method,
        "skip_diverged": args.skip_diverged,
    }


def ell_ranges(text: str) -> list[tuple[int, int]]:
    matches = [re.fullmatch(r"\s*(\d{1,9})\s*(?:[-–:]\s*(\d{1,9})\s*)?", part) for part in text.split(",")]
    if not all(matches):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of ranges of ℓ, such as 2-20,80-120")
    return list(dict.fromkeys((int(match[1]), int(match[2] or match[1])) for match in matches if match))
