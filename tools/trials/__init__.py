"""Whether real jobs survive kills and SLURM."""
