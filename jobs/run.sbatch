#!/bin/bash
# One job that requeues itself until the ensemble is done:
#   sbatch --ntasks=N [SBATCH OPTION…] jobs/run.sbatch CONFIG OUT.h5 [RUN OPTION…]
# CONFIG is a TOML file or a preset's name. hybrid-mpi must be on the PATH that sbatch passes on.
# As an element of an array it runs its share of the mocks into OUT.h5.parts/; see jobs/array.sh.
#
# There is no --ntasks here, since it would overrule your --nodes and --ntasks-per-node.
#SBATCH --job-name=hybrid-mpi
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# The warning leaves time for the --grace below, and a minute in which to stop.
#SBATCH --signal=B:USR1@300

set -eu
config=${1:?usage: sbatch jobs/run.sbatch CONFIG OUT.h5 [RUN OPTION…]}
output=${2:?usage: sbatch jobs/run.sbatch CONFIG OUT.h5 [RUN OPTION…]}
shift 2

if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
    shards=${HYBRID_MPI_SHARDS:-$SLURM_ARRAY_TASK_COUNT}
    mkdir -p "$output.parts"
    output=$output.parts/$SLURM_ARRAY_TASK_ID-of-$shards.h5
    set -- --shard "$SLURM_ARRAY_TASK_ID/$shards" "$@"
fi

# With exec, so that SLURM's warning reaches it. HYBRID_MPI_LAUNCHER names a launcher other than mpiexec.
exec hybrid-mpi supervise run "$config" -o "$output" --grace 240 "$@"
