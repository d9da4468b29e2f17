"""`run`: make, resume or extend a result file."""

import importlib
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from hybrid_mpi.common.console import duration
from hybrid_mpi.common.errors import RunError
from hybrid_mpi.common.safe_writing import exclusive
from hybrid_mpi.config.load import ConfigSource, load_config
from hybrid_mpi.config.settings import Config
from hybrid_mpi.experiment.experiment import Experiment
from hybrid_mpi.parallel.stopping import Stopped
from hybrid_mpi.store.calibration import Calibration, without_methods
from hybrid_mpi.store.resume import Plan, neighbours_calibration
from hybrid_mpi.workflows.calibration import distributed
from hybrid_mpi.workflows.demands import judge_demands, memory_budgets_of
from hybrid_mpi.workflows.ensemble import Tally, own_mocks, run_tasks
from hybrid_mpi.workflows.header import describe_run
from hybrid_mpi.workflows.job import Job
from hybrid_mpi.workflows.loading import load_experiment


def run_ensemble(
    job: Job,
    config: ConfigSource,
    output: Path,
    *,
    mocks: int | None = None,
    shard: tuple[int, int] = (0, 1),
    redo: Sequence[str] = (),
) -> Tally:
    """Collective, but only rank 0 reads `config`. Raises RunError if a task has failed."""
    world, console = job.world, job.console
    output = world.broadcast(output.resolve())
    budgets = memory_budgets_of(world)
    settings = world.on_root(lambda: load_config(config, mocks=mocks))
    modules = world.broadcast(world.on_root(lambda: _slow_imports(settings)))

    def import_ahead() -> None:
        for name in modules:
            importlib.import_module(name)

    with ExitStack() as stack:

        def prepare() -> tuple[Experiment, Plan, Calibration]:
            assert settings is not None
            pipeline, account = load_experiment(settings)
            header = describe_run(pipeline, account, own_mocks(pipeline.config, shard))
            for note in account.notes:
                console.say(note)
            for warning in account.warnings:
                console.warn(warning)
            judge_demands([pipeline], budgets, console)
            stack.enter_context(exclusive(output, console.warn))
            plan = Plan(output, header, console, redo)
            if shard[1] > 1 and plan.action == "created":
                return pipeline, plan, without_methods(neighbours_calibration(output, header, console), redo)
            return pipeline, plan, plan.calibration

        pipeline, plan, known = world.each(import_ahead if world.rank else prepare) or (None, None, {})
        if total := world.broadcast(plan.total if plan and plan.finished else None):
            if plan:
                console.say(f"All {total} tasks in {output} are already done.")
            return Tally(total)
        pipeline = stack.enter_context(distributed(job, pipeline, known))
        backlog = world.each(lambda: plan.carry_out(pipeline.calibration) if plan else None)
        tally = run_tasks(job, pipeline.steps, backlog, output, plugins=bool(pipeline.config.plugins))

        def conclude() -> None:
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

        world.on_root(conclude, interruptible=False)
    return tally


def _slow_imports(config: Config | None) -> list[str]:
    kinds = config.method_kinds().values() if config else ()
    return [name for kind, _ in kinds for name in kind.slow_imports]
