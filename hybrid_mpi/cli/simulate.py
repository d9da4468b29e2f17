"""Simulate a contaminated galaxy catalogue, with its mask and templates, to try `maps` and `clean` on."""

import argparse
from pathlib import Path

from hybrid_mpi.cli._job_options import positive_integer
from hybrid_mpi.common.process import limit_threads

_DEFAULT = {"epsilon": [("stars", 0.1)], "beta": [("fwhmg", -0.1)]}


def _amplitude(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not TEMPLATE=NUMBER, such as stars=0.1") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="DIR", help="the output folder")
    parser.add_argument(
        "--nside", type=int, default=64, help="the resolution, up to 512 (default: %(default)s)"
    )
    parser.add_argument(
        "--galaxies",
        type=positive_integer,
        default=500_000,
        metavar="N",
        help="the number of galaxies before contamination (default: %(default)s)",
    )
    for kind, word in (("epsilon", "an additive"), ("beta", "a multiplicative")):
        parser.add_argument(
            f"--{kind}",
            type=_amplitude,
            action="append",
            metavar="TEMPLATE=X",
            help=f"{word} amplitude; repeat for several (if neither kind is given: "
            f"{'='.join(map(str, _DEFAULT[kind][0]))})",
        )
    parser.add_argument(
        "--form",
        choices=("plain", "desi"),
        default="plain",
        help="desi: clustering catalogues and imaging maps as DESI publishes them, in LSScats/, and the "
        "same sky before its vetoes (default: %(default)s)",
    )
    parser.add_argument(
        "--shell",
        type=float,
        nargs=2,
        action="append",
        metavar=("Z", "SIGMA"),
        help="a Gaussian shell, as for `maps`; repeat for several. The sky then changes with redshift, as "
        "theory says (this needs CAMB)",
    )
    parser.add_argument(
        "--bias",
        type=float,
        nargs=2,
        metavar=("B0", "B1"),
        help="with --shell, the bias b = B0 + B1·z (default: 1 1)",
    )
    parser.add_argument(
        "--seed", type=int, default=1, help="the seed of the sky and the galaxies (default: %(default)s)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output in DIR")


def main(args: argparse.Namespace) -> int:
    limit_threads()

    from hybrid_mpi.files.catalogues.mapmaking import GaussianShell
    from hybrid_mpi.workflows.simulate import FILES, simulate

    given = {"epsilon": args.epsilon or [], "beta": args.beta or []}
    epsilon, beta = map(dict, (given if any(given.values()) else _DEFAULT).values())
    rows = simulate(
        args.output,
        nside=args.nside,
        galaxies=args.galaxies,
        epsilon=epsilon,
        beta=beta,
        seed=args.seed,
        overwrite=args.overwrite,
        form=args.form,
        shells=[GaussianShell(*numbers) for numbers in args.shell or ()],
        bias=args.bias,
    )
    print(f"Simulated {rows:,} galaxies, with ε = {epsilon} and β = {beta}.")
    print(f"Wrote {args.output}: {', '.join(FILES[args.form])}")
    return 0
