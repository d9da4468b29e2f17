"""Joins the files of a job array."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hybrid_mpi.common.console import Console
from hybrid_mpi.common.errors import InputError
from hybrid_mpi.common.lock import exclusive
from hybrid_mpi.store.compatibility import differences, lacking, mended
from hybrid_mpi.store.creation import build_file
from hybrid_mpi.store.history import joined_history, package_changes
from hybrid_mpi.store.layout import Header
from hybrid_mpi.store.reading import open_results, read_header


def merge_files(sources: Sequence[Path], output: Path, console: Console, *, overwrite: bool = False) -> None:
    """Write the file that one run would have. Mocks that no source holds are left pending."""
    output = output.resolve()
    if output in {source.resolve() for source in sources}:
        raise InputError(f"{output} is one of the files to merge. Choose another -o.")
    header = _joint_header(sources, console)
    with exclusive(output, console.warn):
        if output.exists() and not overwrite:
            raise InputError(f"{output} exists. Choose another -o, or replace it with --overwrite.")
        if output.is_dir():
            raise InputError(f"{output} is a folder. Give -o the name of a file.")
        build_file(output, header, sources)


def _joint_header(sources: Sequence[Path], console: Console) -> Header:
    with open_results(sources[0]) as file:
        joint = read_header(file)
    mocks = joint.provenance["config"]["mocks"]
    for source in sources[1:]:
        with open_results(source) as file:
            header = read_header(file)
        faults = differences(joint, header, (str(sources[0]), str(source)))
        faults += [f"{source} lacks {item}" for item in lacking(joint, header)]
        faults += [f"{sources[0]} lacks {item}" for item in lacking(header, joint)]
        if faults:
            raise InputError(
                f"{sources[0]} and {source} do not belong together:"
                + "".join(f"\n  - {fault}" for fault in faults)
            )
        for name in (*mended(joint, header), *mended(header, joint)):
            console.warn(
                f"{sources[0]} and {source} hold two versions of {name}; one mends faults of the other."
            )
        mocks = max(mocks, header.provenance["config"]["mocks"])
        joint = replace(
            joint,
            layout=joint.layout.joined(header.layout),
            provenance={**joint.provenance, **joined_history(joint.provenance, header.provenance)},
        )
    if changes := package_changes(joint.provenance, joint.provenance):
        console.warn(f"The files were made with different packages: {changes}")
    return joint.with_mocks(np.arange(mocks))
