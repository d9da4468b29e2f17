"""Print a config to start from: a commented one, one for your own files, or an experiment of the paper."""

import argparse
import sys
from pathlib import Path

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.config.presets import preset_names, preset_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "preset",
        nargs="?",
        default="starter",
        metavar="PRESET",
        help="the preset to print (default: starter)",
    )
    parser.add_argument("--list", action="store_true", help="list the presets")
    parser.add_argument(
        "--from",
        dest="files",
        type=Path,
        nargs="+",
        action="extend",
        metavar="FILE",
        help="look at these maps, spectra, catalogues or folders, and write the config for them",
    )
    parser.add_argument("--survey", metavar="CONFIG", help="take [sky] and [templates] from this TOML file")
    parser.add_argument(
        "--inject", nargs="+", metavar="TEMPLATE", help="contaminate with these, in place of the paper's"
    )


def main(args: argparse.Namespace) -> int:
    if args.list:
        width = max(map(len, preset_names()))
        for name in preset_names():
            print(f"{name:{width}}  {preset_text(name).splitlines()[0].removeprefix('# ')}")
        return 0
    if args.files:
        from hybrid_mpi.workflows.init import config_for

        if args.survey or args.inject or args.preset != "starter":
            raise InputError("--from takes no preset. Save its config, and give that to --survey.")
        text = config_for(args.files)
    elif args.survey or args.inject:
        from hybrid_mpi.config.writing import adapt_preset

        text = adapt_preset(args.preset, args.survey, args.inject)
    else:
        text = preset_text(args.preset)
    sys.stdout.buffer.write(text.encode(errors="replace"))  # TOML is UTF-8 in every locale
    return 0
