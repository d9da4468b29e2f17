"""Whether real jobs survive kills, SLURM and an install from PyPI alone."""
