"""Argument types and options that several commands share."""

import argparse
import re

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "config", metavar="CONFIG", help="a TOML file, or a preset's name (see `init --list`)"
    )


def add_mocks(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--mocks", type=positive_integer, metavar="N", help="in place of the config's number")


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threads",
        type=positive_integer,
        metavar="N",
        help="threads a rank (default: OMP_NUM_THREADS, else 1)",
    )


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def seconds(text: str) -> float:
    if match := re.fullmatch(r"(\d+\.?\d*)([smhd]?)", text):
        return float(match[1]) * _UNITS[match[2]]
    if match := re.fullmatch(r"(?:(\d+)-(?=\d+:\d+:))?(?:(\d+):)?(\d+):(\d\d)", text):
        return sum(
            int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True)
        )
    raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 600 (seconds), 90m, 2h or 1-12:00:00")


def shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not I/N with I from 0 to N − 1, such as 0/8")
    return int(match[1]), int(match[2])
