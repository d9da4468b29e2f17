"""Ready-made configs: each TOML file here is a preset, and its first line says what it is for."""

from importlib import resources

from hybrid_mpi.common.errors import InputError, suggest


def preset_names() -> list[str]:
    files = resources.files(__name__).iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def preset_text(name: str) -> str:
    if name not in preset_names():
        raise InputError(f"There is no preset {name!r}. {suggest(name, preset_names())}")
    return resources.files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")
