"""`run`: make, resume or extend a result file."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

from hybrid_mpi.common.console import duration
from hybrid_mpi.common.errors import RunError
from hybrid_mpi.common.safe_writing import exclusive
from hybrid_mpi.config.load import ConfigSource, load_config
from hybrid_mpi.parallel.stopping import Stopped
from hybrid_mpi.store.calibration import without_methods
from hybrid_mpi.store.compatibility import identity
from hybrid_mpi.store.resume import Plan, neighbours_calibration
from hybrid_mpi.workflows.demands import admit
from hybrid_mpi.workflows.ensemble import CHECKPOINT, Tally, fill, own_mocks
from hybrid_mpi.workflows.header import describe_run
from hybrid_mpi.workflows.job import Workers
from hybrid_mpi.workflows.loading import load_experiment


def run_ensemble(
    workers: Workers,
    source: ConfigSource,
    output: Path,
    *,
    mocks: int | None = None,
    shard: tuple[int, int] = (0, 1),
    redo: Sequence[str] = (),
) -> Tally:
    """Bring the file `output` up to the config. Raises RunError if a task has failed."""
    console, output = workers.console, output.resolve()
    config = load_config(source, mocks=mocks)
    workers.load_methods(config)
    experiment, record = load_experiment(config)
    header = describe_run(experiment, record, own_mocks(config, shard))
    record.tell(console)
    admit(list(experiment.shells.values()), workers)
    with exclusive(output, console.warn):
        plan = Plan(output, header, console, redo)
        if plan.finished:
            console.say(f"All {plan.total} tasks in {output} are already done.")
            return Tally(plan.total)
        known = plan.calibration
        if shard[1] > 1 and plan.action == "created":
            known = without_methods(neighbours_calibration(output, header, console), redo)
        set_up = json.dumps([identity(header), header.provenance["packages"], redo], sort_keys=True)
        checkpoint = Path(f"{output}{CHECKPOINT}{hashlib.sha256(set_up.encode()).hexdigest()[:12]}")
        tally = workers.ask(fill, experiment, output, checkpoint, plan=plan, known=known)
        workers.job.stop.allow_interruption(False)
    console.say(f"{tally}, after {duration(tally.seconds)}: {output}")
    if tally.stopped_by:
        console.say(str(Stopped(tally.stopped_by)))
    elif tally.failed:
        early = "Stopped early, because every task so far has failed. " if tally.left else ""
        first = tally.first_cause or "it failed in an earlier job"
        raise RunError(
            f"{early}The first of {tally.failed} failure(s): {first}. "
            "`hybrid-mpi status` lists the causes; the same command tries those tasks again."
        )
    return tally
