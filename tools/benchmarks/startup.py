"""CPU time of a whole `run` with one task to do, against that of importing the libraries that it rests on."""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from tools.support.commands import write_config
from tools.support.reference_setup import BUILTIN, SCENARIOS, announce, reference_survey

IMPORTS = ("-c", "import emcee, h5py, healpy, mpi4py.MPI, numpy")
CASES = ("imports", "first row, compiling", "first row", "resumed")


def cpu_seconds(environment: dict[str, str], *args: object) -> float:
    """Of a Python process and its children, user and system."""

    def spent() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = spent()
    done = subprocess.run([sys.executable, *map(str, args)], env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return spent() - before


def measure(config: Path, environment: dict[str, str], repeats: int) -> list[float]:
    """The seconds of each of `CASES`. The imports and the resumed run take turns, and give their medians."""
    folder = Path(tempfile.mkdtemp(dir=config.parent))
    environment = environment | {"HYBRID_MPI_CACHE": str(folder)}

    def run(output: str, mocks: int) -> float:
        return cpu_seconds(
            environment, "-m", "hybrid_mpi", "run", config, "-o", folder / output, "--mocks", mocks
        )

    cold, warm = run("cold.h5", 1), run("warm.h5", 1)
    pairs = [(cpu_seconds(environment, *IMPORTS), run("warm.h5", 2 + turn)) for turn in range(repeats)]
    imports, resumed = map(statistics.median, zip(*pairs, strict=True))
    return [imports, cold, warm, resumed]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=["hybrid", "adaptive", "flexible"])
    parser.add_argument("--builtin", action="store_true", help="use the built-in survey")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    announce(BUILTIN if args.builtin else None)
    survey = {"sky": {"nside": 128}} if args.builtin else reference_survey()
    with tempfile.TemporaryDirectory() as folder:
        # Both sides get one thread, and bytecode as an installed package has it.
        environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPYCACHEPREFIX": f"{folder}/bytecode"}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)

        def config(methods: list[str], **tables: object) -> Path:
            table = survey | {"methods": methods, "scenarios": {"seven-both": SCENARIOS["seven-both"]}}
            return write_config(Path(folder, "run.toml"), table | tables)

        cpu_seconds(environment, *IMPORTS)
        measure(
            config(args.methods, sky=survey["sky"] | {"nside": 32}), environment, 1
        )  # writes the bytecode
        print(f"{'':10}", *(f"{case:>22}" for case in CASES))
        for method in args.methods:
            seconds = measure(config([method]), environment, args.repeats)
            print(
                f"{method:10}",
                *(f"{value:13.2f} s {value / seconds[0]:5.2f}×" for value in seconds),
                flush=True,
            )


if __name__ == "__main__":
    main()
