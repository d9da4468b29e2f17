"""`run`: make, resume or extend a result file."""

from contextlib import ExitStack
from pathlib import Path

from hybrid_mpi.common.errors import RunError
from hybrid_mpi.common.lock import exclusive
from hybrid_mpi.common.wording import duration
from hybrid_mpi.config.load import ConfigSource, load_config
from hybrid_mpi.experiment.tomography import Experiment
from hybrid_mpi.store.resume import Backlog, prepare_file
from hybrid_mpi.workflows.demands import judge_demands, rooms_of
from hybrid_mpi.workflows.ensemble import Job, Tally, distributed, own_mocks, run_tasks
from hybrid_mpi.workflows.header import describe_run
from hybrid_mpi.workflows.loading_shells import load_experiment


def run_ensemble(
    job: Job, config: ConfigSource, output: Path, *, mocks: int | None = None, shard: tuple[int, int] = (0, 1)
) -> Tally:
    """Collective, but only rank 0 reads `config`. Raises RunError if a task has failed."""
    world, console = job.world, job.console
    output = world.broadcast(output.resolve())
    rooms = rooms_of(world)
    with ExitStack() as stack:

        def prepare() -> tuple[Experiment, Backlog]:
            pipeline, account = load_experiment(
                load_config(config, **({} if mocks is None else {"mocks": mocks}))
            )
            header = describe_run(pipeline, account, own_mocks(pipeline.config, shard))
            for note in account.notes:
                console.say(note)
            for warning in account.warnings:
                console.warn(warning)
            judge_demands([pipeline], rooms, console)
            stack.enter_context(exclusive(output, console.warn))
            return pipeline, prepare_file(output, header, console)

        pipeline, backlog = world.on_root(prepare) or (None, None)
        total, left = world.broadcast(None if backlog is None else (backlog.total, len(backlog)))
        if not left:
            world.on_root(lambda: console.say(f"All {total} tasks in {output} are already done."))
            return Tally(total)
        pipeline = stack.enter_context(distributed(world, pipeline))
        tally = run_tasks(job, pipeline.run, backlog, output)

        def conclude() -> None:
            console.say(f"{tally}, after {duration(tally.seconds)}: {output}")
            if tally.stopped_by:
                console.say(f"Stopped early by {tally.stopped_by}. The same command resumes.")
            elif tally.failed:
                early = "Stopped early, because every task so far has failed. " if tally.left else ""
                raise RunError(
                    f"{early}The first of {tally.failed} failure(s): {tally.first_cause}. "
                    "`hybrid-mpi status` lists the causes; the same command tries those tasks again."
                )

        world.on_root(conclude)
    return tally
