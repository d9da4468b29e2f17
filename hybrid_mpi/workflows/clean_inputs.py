"""Everything that `clean` reads, before it cleans anything."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.settings import Config, in_users_keys
from hybrid_mpi.products.galaxy_weights import check_catalogues
from hybrid_mpi.survey.prepared import InputRecord
from hybrid_mpi.workflows.fitting import Shell, load_shell
from hybrid_mpi.workflows.joint_inputs import JointInputs, band_width, load_joint_inputs, obstacles


@dataclass
class CleanInputs:
    shells: dict[str, Shell]
    joint: JointInputs | None = None
    account: InputRecord = field(default_factory=InputRecord)  # of what lies between the shells


def load_clean_inputs(config: Config, configs: Mapping[str, Config]) -> CleanInputs:
    """`configs` are the `shell_configs` of `config`. Raises one InputError with the faults of all."""
    inputs = _load(config, configs)
    for name, table in (config.shells or {}).items():
        older = config.clean.shells.get(name)
        if (
            name in configs
            and table.mean_count
            and not (older and older.mean_count)
            and not configs[name].clean.mean_count_error
        ):
            inputs.account.warnings.append(
                f"shells.{name}.mean_count is taken for an exact external n̄, which scales every spectrum. "
                "Give its mean_count_error; or remove it, if it was meant for the mocks of `run` alone."
            )
    return inputs


def _load(config: Config, configs: Mapping[str, Config]) -> CleanInputs:
    shells = _load_shells(config, configs)
    if "" in shells or config.clean.joint is False:
        return CleanInputs(shells)
    pipelines = {name: pipeline for name, (pipeline, _) in shells.items()}
    if found := obstacles(config, pipelines):
        if config.shells or config.clean.tracers or config.clean.joint:
            raise InputError(*(f"{text} Or set clean.joint = false." for text in found))
        return CleanInputs(
            shells, account=InputRecord(warnings=[f"{x} There is no spectra.sacc." for x in found])
        )
    joint = load_joint_inputs(config, pipelines)
    bands = {"spectra": config.spectra.model_copy(update={"band_width": joint.band_width})}
    if finer := [name for name, pipeline in pipelines.items() if band_width(pipeline) < joint.band_width]:
        shells |= _load_shells(config, {name: configs[name].model_copy(update=bands) for name in finer})
        joint.account.notes.append(f"All bands are {joint.band_width} wide, as the smallest footprint needs.")
    return CleanInputs(shells, joint, joint.account)


def _load_shells(config: Config, configs: Mapping[str, Config]) -> dict[str, Shell]:
    shells, faults = {}, []
    for name, own in configs.items():
        found: list[str] = []
        attempt(found, partial(check_catalogues, own.clean))
        if shell := attempt(found, partial(load_shell, own)):
            shells[name] = shell
        faults += [_told(config, name, fault) for fault in found]
    if faults:
        raise InputError(*faults)
    return shells


def _told(config: Config, name: str, fault: str) -> str:
    if name in config.clean.shells:
        return f"clean.shells.{name}: {fault}"
    if not name:
        return fault
    fault = in_users_keys(config, name, fault)
    return fault if f"shells.{name}." in fault else f"shells.{name}: {fault}"
