"""The options with which `summary`, `shifts`, `report` and `fit` choose what to show and what to fit."""

import argparse
import re
from pathlib import Path
from typing import Any

from hybrid_mpi.common.errors import InputError

DERIVATIVE = "--derivative"
_ABOUT_TABLES: dict[str, dict[str, Any]] = {
    "column": {
        "metavar": "NAME",
        "help": "the derivatives' column, for one shell (default: the parameter's name)",
    },
    "ell_column": {"metavar": "NAME", "help": "their column of multipoles"},
    "first_ell": {"metavar": "L", "type": int, "help": "the ℓ of the first row, if there is no such column"},
    "convention": {"choices": ("cl", "dl"), "help": "whether they are of C_ℓ or of ℓ(ℓ+1)C_ℓ/2π"},
    "hdu": {"metavar": "NAME", "help": "the extension, group or array that holds them"},
}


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


def add_fitted_spectra(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--ell", type=_range, metavar="A-B", help="fit the bandpowers wholly within this range (default: all)"
    )
    group.add_argument(
        "--shell", action="append", metavar="NAME", help="fit only the pairs of these shells; repeatable"
    )


def add_fitting(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the fit of parameters")
    add_fitted_spectra(group)
    group.add_argument(
        DERIVATIVE,
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="a further parameter, and a table of ℓ and dC_ℓ/dNAME; repeatable",
    )
    group.add_argument(
        "--together",
        metavar="NAME,…",
        help="fit these parameters jointly; 'bias' stands for every shell's (default: the biases together, "
        "f_nl with the biases, and each other parameter alone)",
    )
    for name, settings in _ABOUT_TABLES.items():
        group.add_argument(f"{DERIVATIVE}-{name.replace('_', '-')}", **settings)


def fitting(args: argparse.Namespace) -> dict[str, Any]:
    about = {key: value for key in _ABOUT_TABLES if (value := getattr(args, f"derivative_{key}")) is not None}
    if about and not args.derivative:
        raise InputError(f"{DERIVATIVE}-{next(iter(about)).replace('_', '-')} needs {DERIVATIVE} NAME=FILE.")
    derivatives = {}
    for text in args.derivative:
        name, _, path = text.partition("=")
        if not name or not path or name in derivatives:
            raise InputError(f"{DERIVATIVE}: {text!r} is not NAME=FILE with a new name, such as n_s=dcl.txt.")
        derivatives[name] = {"path": path, **about}
    together = args.together and [word.strip() for word in args.together.split(",")]
    return {
        "band": args.ell,
        "derivatives": derivatives,
        "together": together,
        "shells": args.shell,
        "option": DERIVATIVE,
    }


def _range(text: str) -> tuple[int, int]:
    first, *others = ell_ranges(text)
    if others:
        raise argparse.ArgumentTypeError(f"{text!r} is not one range of ℓ, such as 12-101")
    return first
