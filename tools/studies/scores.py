"""Score the cleaning methods against `hybrid` on paired mocks, for docs/validation/scores.md.

tools/env python -m tools.studies.scores, then one of:

run FOLDER [METHOD …]   runs or resumes one result file a set-up and method
tables FOLDER           prints Markdown tables of what has been run
cost [METHOD …]         prints each method's CPU time over hybrid's
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import tomli_w

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.process import limit_threads
from hybrid_mpi.config.load import config_from_table
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.workflows.loading import load_pipeline
from tools.studies.scores_setups import BASELINE, MOCKS, SETUPS
from tools.studies.scores_tables import all_tables, read_runs, table
from tools.support.reference_setup import announce


def run(args: argparse.Namespace) -> int:
    announce()
    for method in args.methods:
        for name in args.setups:
            config = args.folder / name / f"{method}.toml"
            config.parent.mkdir(parents=True, exist_ok=True)
            mocks = args.mocks or MOCKS.get(method, MOCKS[BASELINE])
            config.write_text(tomli_w.dumps(SETUPS[name].config([method], mocks)), encoding="utf-8")
            command = [sys.executable, "-m", "hybrid_mpi", "run", config, "-o", config.with_suffix(".h5")]
            if code := subprocess.run(command, check=False).returncode:
                return code
    return 0


def tables(args: argparse.Namespace) -> int:
    print("\n".join(all_tables(read_runs(args.folder))), end="")
    return 0


def cost(args: argparse.Namespace) -> int:
    """The methods take turns in one process, so a busy machine slows them all alike."""
    limit_threads(1)
    announce()
    methods = list(dict.fromkeys(["none", BASELINE, *args.methods]))
    rows = []
    for name in args.setups:
        pipeline = load_pipeline(config_from_table(SETUPS[name].config(methods, args.mocks)))
        pipeline.calibrate()
        Experiment.of(pipeline).run(next(iter(pipeline.injections)), 0)  # compiles the kernels
        tasks = [(scenario, mock) for mock in range(args.mocks) for scenario in pipeline.injections]
        seconds = dict.fromkeys(methods, 0.0)
        for task in tasks:
            for method in methods:
                start = time.process_time()
                Experiment.of(pipeline).run(*task, [method])
                seconds[method] += time.process_time() - start
        # A task of `none` is the mock and its spectra, which are no method's own cost.
        own = {method: max(seconds[method] - seconds["none"], 0) / len(tasks) for method in methods[1:]}
        rows += [[name, f"`{m}`", f"{1e3 * t:.0f}", f"{t / own[BASELINE]:.2f}"] for m, t in own.items()]
    print(table("CPU time to clean one map", ["set-up", "method", "ms", f"over `{BASELINE}`"], rows), end="")
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for action, setups, mocks in ((run, list(SETUPS), None), (tables, None, None), (cost, ["reference"], 2)):
        command = commands.add_parser(action.__name__)
        command.set_defaults(action=action)
        if action is not cost:
            command.add_argument("folder", type=Path)
        if action is not tables:
            command.add_argument("methods", nargs="*", default=list(MOCKS), help="default: all")
            command.add_argument("--setups", nargs="+", choices=SETUPS, default=setups)
            command.add_argument("--mocks", type=int, default=mocks)
    args = parser.parse_args()
    try:
        return args.action(args)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code


if __name__ == "__main__":
    sys.exit(main())
