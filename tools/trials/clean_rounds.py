"""A round of kills of `clean`, as it calibrates, forecasts and writes. It must end as if undisturbed."""

import json
import shutil
from functools import partial
from pathlib import Path

from hybrid_mpi.files.folder import DRAFT
from tools.support.commands import hybrid_mpi, write_config
from tools.support.small_runs import differing, small_config
from tools.trials.killer import Killer, Promise

METHODS = ("additive", "puppet")


def observed_config(folder: Path, mocks: int) -> Path:
    """Of a small simulated survey, which the puppet cleans too, for comparison."""
    hybrid_mpi("simulate", "-o", folder / "sim", "--nside", 16, "--galaxies", 20_000, expect=0)
    mask = folder / "sim/mask.fits"
    hybrid_mpi(
        "maps",
        folder / "sim/catalogue.fits",
        "-o",
        folder / "maps.fits",
        "--nside",
        16,
        "--mask",
        mask,
        expect=0,
    )
    table = {
        "mocks": mocks,
        "plugins": small_config()["plugins"],
        "sky": {"nside": 16, "counts": "maps.fits"},
        "templates": {name: {"path": "sim/templates.fits", "column": name} for name in ("stars", "fwhmg")},
        "hybrid": {"null_mocks": 20},
        "clean": {"method": METHODS[0], "compare": METHODS[1:]},
    }
    return write_config(folder / "clean.toml", table)


def differing_products(ours: Path, theirs: Path) -> list[str]:
    """A SACC file is left out: it names its windows by their addresses in memory."""
    names = json.loads((theirs / "summary.json").read_text())["files"]
    plain = [name for name in names if not name.endswith((".h5", ".sacc"))]
    found = [name for name in plain if (ours / name).read_bytes() != (theirs / name).read_bytes()]
    return found + [
        x for name in names if name.endswith(".h5") for x in differing(ours / name, theirs / name)
    ]


class CleanRounds:
    def __init__(self, folder: Path, killer: Killer, mocks: int = 300) -> None:
        self.killer, self.output, self.undisturbed = killer, folder / "cleaned", folder / "undisturbed"
        self.command = ["clean", observed_config(folder, mocks), "-o"]
        self.mocks = mocks
        hybrid_mpi(*self.command, self.undisturbed, expect=0)

    def round(self, kills_while_forecasting: int) -> None:
        killer, forecast = self.killer, self.output / DRAFT / "forecast.h5"
        moments = [
            ("Calibrating", 0.2),
            *[("written:", 0.06)] * kills_while_forecasting,
            ("The forecast:", 2),
        ]
        promised: set[Promise] = set()
        for cue, within in moments:
            killer.kill(
                [*self.command, self.output],
                partial(killer.said, cue),
                within,
                self._phase,
                {"PUPPET_CALIBRATES_FOR": "0.02"} if cue == "Calibrating" else {},
            )
            promised |= killer.acknowledged(METHODS)
            killer.check_kept(forecast if forecast.exists() else self.output / forecast.name, promised)
        if not (self.output / "summary.json").exists():
            log = hybrid_mpi(*self.command, self.output, ranks=killer.other_ranks(), expect=0).stderr
            assert f"\n0 of {self.mocks} tasks to do" in log, log
        assert not (names := differing_products(self.output, self.undisturbed)), (
            f"unlike undisturbed: {names}"
        )
        shutil.rmtree(self.output)

    def _phase(self) -> str:
        said = self.killer.said
        return (
            f"clean's {'products' if said('The forecast:') else 'forecast' if said('to do') else 'start-up'}"
        )
