"""Where the shells and their pairs lie in a result file."""

LONE_SHELL = "galaxies"  # the name of the one shell of a config without [shells]
SHELL, PAIR = "shell", "pairs/pair"  # axes
PAIR_BANDPOWER, PAIR_REFERENCE = "pairs/bandpower", "pairs/reference_bandpower"
# The root's attributes that may differ between shells. The dataset shell_NAME has each shell's.
SHELL_ATTRIBUTES = ("f_sky", "mean_count", "simulated_templates")


def shell_folder(shell: str) -> str:
    return f"shells/{shell}/"


def pair_label(pair: tuple[str, ...]) -> str:
    return "*".join(pair)
