#!/bin/bash
# One job that requeues itself until an observed map is cleaned:
#   sbatch --ntasks=N [SBATCH OPTION…] jobs/clean.sbatch CONFIG DIR [CLEAN OPTION…]
# hybrid-mpi must be on the PATH that sbatch passes on.
#
# There is no --ntasks here, since it would overrule your --nodes and --ntasks-per-node.
#SBATCH --job-name=hybrid-mpi-clean
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# The warning leaves time for the --grace below, and a minute in which to stop.
#SBATCH --signal=B:USR1@300

set -eu
config=${1:?usage: sbatch jobs/clean.sbatch CONFIG DIR [CLEAN OPTION…]}
output=${2:?usage: sbatch jobs/clean.sbatch CONFIG DIR [CLEAN OPTION…]}
shift 2

# With exec, so that SLURM's warning reaches it. HYBRID_MPI_LAUNCHER names a launcher other than mpiexec.
exec hybrid-mpi supervise clean "$config" -o "$output" --grace 240 "$@"
