"""`hybrid-mpi init --from`: a config for the user's own files, with what they do not say marked TODO."""

import re
import shlex
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hybrid_mpi.common.errors import InputError, attempt
from hybrid_mpi.config.settings import MAX_NSIDE
from hybrid_mpi.config.shells import MAX_JOINT_SHELLS
from hybrid_mpi.config.sources import CatalogueSource, MapSource, SpectrumSource
from hybrid_mpi.config.writing import toml_key, toml_pair
from hybrid_mpi.files import desi
from hybrid_mpi.files.catalogues.reader import Catalogue
from hybrid_mpi.files.maps.assemble import open_templates_of
from hybrid_mpi.files.maps.layers import read_mask
from hybrid_mpi.files.maps.reader import MapFile
from hybrid_mpi.files.recognise import Recognised, recognise
from hybrid_mpi.files.spectra.reader import read_spectrum

UNKNOWN = "?"  # which no key accepts, so that a config cannot run until each is filled in
MAPS = "maps.fits"
_USUAL_NSIDE, _LOWEST_NSIDE = 128, 16
_HEADING = [
    "# Made by `hybrid-mpi init --from`. Settle each TODO, and replace each question mark in quotes.",
    "# `hybrid-mpi check` then says what it understood of every file.",
]


def config_for(paths: Sequence[Path]) -> str:
    faults: list[str] = []
    found = [x for path in dict.fromkeys(paths) for x in attempt(faults, partial(recognise, path)) or ()]
    if faults:
        raise InputError(*faults)
    _require_one_tracer(found)
    return "\n".join(_Draft(_with_imaging_joined(found)).lines()) + "\n"


def _require_one_tracer(found: Sequence[Recognised]) -> None:
    """DESI keeps all its tracers in one folder, each whole and by cap, but they are not one catalogue."""
    names = [Path(x.keys["path"]).name for x in found if x.needs_randoms]
    matches = [match for name in names if (match := desi.CATALOGUE_NAME.match(name))]
    if len(tracers := sorted({match["tracer"] for match in matches})) > 1:
        raise InputError(
            f"--from: these are DESI's catalogues of several tracers: {', '.join(tracers)}. Give only one."
        )
    if len({match["cap"] in ("_NGC", "_SGC") for match in matches}) > 1:
        raise InputError(
            "--from: DESI's catalogues for NGC and SGC repeat the rows of the others. Give only those."
        )


def _with_imaging_joined(found: Sequence[Recognised]) -> list[Recognised]:
    """DESI's northern and southern imaging maps become one entry."""
    kept, first = [], dict[str, Recognised]()
    for each in found:
        match = each.role == "template" and desi.IMAGING_NAME.match(each.keys["path"])
        if match and (earlier := first.setdefault(match["sky"], each)) is not each:
            earlier.keys.setdefault("join", []).append(each.keys["path"])
        else:
            kept.append(each)
    return kept


def _comment(text: str) -> str:
    return "# " + "".join(letter if letter.isprintable() else "?" for letter in text)


def _entry(key: str, found: Recognised) -> list[str]:
    value = found.keys["path"] if list(found.keys) == ["path"] else found.keys
    lines = [_comment(f"TODO: {text}") for text in dict.fromkeys(found.doubts)]
    if found.role == "template" and found.columns and found.keys["columns"] == "*":
        lines.append(_comment(f"{', '.join(found.columns)}. `exclude` leaves some out."))
    return [*lines, toml_pair(key, value)]


class _Draft:
    def __init__(self, found: Sequence[Recognised]) -> None:
        recalled = {x for each in found if each.recalled for x in _as_list(each.keys["path"])}
        self._found = [
            x for x in found if x.recalled or x.role == "template" or x.keys["path"] not in recalled
        ]
        self._nsides: dict[str, list[int]] = {"counts": [], "template": []}
        # A file that is only a mask comes before a table's column.
        self._found.sort(key=lambda each: each.role == "mask" and "column" in each.keys)
        # Where each shell has a file to itself, the mask and the templates in that file are its own.
        files = {each.keys["path"] for each in self._of("counts")}
        self._shell_files = files if 1 < len(files) == len(self._of("counts")) <= MAX_JOINT_SHELLS else set()
        self._regions_are_normalised = False  # DESI's WEIGHT takes out each region's mean density
        self._names: set[str] = set()
        self._columns: set[str] = set()
        for each in self._found:
            if each.role not in ("spectrum", "catalogue", "randoms") and "hdu" not in self._unknown(each):
                self._probe(each, self._open_map)
        counts, templates = self._nsides.values()
        finest = min(counts) if counts else min(_USUAL_NSIDE, max(templates, default=_USUAL_NSIDE))
        self._nside = min(max(_LOWEST_NSIDE, finest), MAX_NSIDE)
        for each in self._of("spectrum"):
            self._probe(each, self._open_spectrum)
        self._samples = {role: x for role in ("catalogue", "randoms") if (x := self._joined(role))}
        if (
            (galaxies := self._samples.get("catalogue"))
            and galaxies.needs_randoms
            and len(self._samples) == 1
        ):
            galaxies.doubts.append(
                "DESI's weights need its randoms, *_clustering.ran.*. Give those files too."
            )

    def _of(self, role: str) -> list[Recognised]:
        return [each for each in self._found if each.role == role]

    def _shared(self, role: str) -> list[Recognised]:
        return [each for each in self._of(role) if each.keys["path"] not in self._shell_files]

    @staticmethod
    def _unknown(found: Recognised) -> list[str]:
        return [key for key, value in found.keys.items() if value == UNKNOWN]

    def _probe(self, found: Recognised, read: Callable[[Recognised, str], object]) -> None:
        """Read it as a run would. Each key that the reader asks for is marked."""
        key = {"template": f"templates.{found.name}"}.get(found.role, f"sky.{found.role}")
        key = f"clean.{found.role}" if found.role in ("catalogue", "randoms") else key
        try:
            read(found, key)
        except InputError as error:
            for fault in error.args:
                asked = re.findall(rf"(?:[Ss]et|and) {re.escape(key)}\.(\w+)", fault)
                if not (asked or found.recalled) and not re.search(r"pixel rms|ignore", fault):
                    raise
                # Of the ways to read a mask of whole numbers, bits are the usual one.
                found.keys |= dict.fromkeys(["bits"] if "bits" in asked else asked, UNKNOWN)
                found.doubts.append(
                    fault.removeprefix(f"{key}: ").replace(f"{found.keys['path']}: ", "The file ")
                )

    def _open_map(self, found: Recognised, key: str) -> None:
        if found.role == "template":
            files = open_templates_of(found.name, found.keys)
            if "columns" in found.keys:
                found.columns = [column for file in files for column in file.columns.values()]
                if found.keys["path"] not in self._shell_files:
                    if self._columns & set(found.columns):
                        found.keys["prefix"] = f"{found.name}_"
                    self._columns.update(found.columns)
        else:
            files = [MapFile({key: MapSource(**found.keys)})]
        self._nsides.get(found.role, []).extend(file.nside for file in files)
        if found.role == "mask":
            read_mask(files[0], _LOWEST_NSIDE, None, whole_pixels=False)
        found.doubts += dict.fromkeys(text for file in files for text in file.warnings if "ordering" in text)

    def _open_spectrum(self, found: Recognised, key: str) -> None:
        if not self._unknown(found):
            read_spectrum(SpectrumSource(**found.keys), lmax=3 * self._nside - 1, key=key)

    def _joined(self, role: str) -> Recognised | None:
        """Several files are one catalogue."""
        if not (parts := self._of(role)):
            return None
        first = parts[0]
        if len(parts) > 1:
            paths = [x for part in parts for x in _as_list(part.keys["path"])]
            first.keys["path"] = list(dict.fromkeys(paths))
        if not self._unknown(first):
            self._probe(first, self._open_catalogue)
        return first

    def _open_catalogue(self, found: Recognised, key: str) -> None:
        part = Catalogue(CatalogueSource(**found.keys), key=key).parts[0]
        if found.role == "randoms" and desi.is_clustering(part.table):
            self._regions_are_normalised = any("WEIGHT" in weight.columns for weight in part.weights)

    def lines(self) -> list[str]:
        counts, templates, command = self._of("counts"), self._shared("template"), []
        if not counts and "catalogue" in self._samples:
            counts = [Recognised("counts", "maps", {"path": MAPS})]
            columns = self._samples["randoms"].columns if "randoms" in self._samples else []
            templates += [Recognised("template", "randoms", {"path": MAPS, "columns": "*"})] * bool(columns)
            command = self._maps_command(columns)
            if self._samples["catalogue"].regions and not self._of("regions"):
                self._found.append(Recognised("regions", "maps", {"path": MAPS}))
        for each in self._of("regions") if self._regions_are_normalised else ():
            each.keys["offsets"] = True
        sky = ["[sky]", toml_pair("nside", self._nside)]
        as_shells = len(counts) > 1 or bool(self._of("lensing"))  # only a shell can be crossed with a map
        choices = {"mask": self._shared("mask"), "regions": self._of("regions")}
        choices |= {"spectrum": self._of("spectrum"), "counts": [] if as_shells else counts}
        for role, candidates in choices.items():
            chosen, *others = candidates or [None]  # type: ignore[list-item]
            sky += _entry(role, chosen) if chosen else []
            if others:
                sky.append(f"# TODO: there can be one {role}. These could be it too:")
                sky += [_comment(_entry(role, other)[-1]) for other in others if other]
        if counts and not as_shells:
            sky.append("# For `fit`, move counts to a [shells.NAME] table, and add its redshift there.")
        if not counts and not self._of("spectrum"):
            sky += [
                "# TODO: the mocks need a spectrum, or counts to measure it from.",
                toml_pair("spectrum", UNKNOWN),
            ]
        listed = [line for each in templates for line in _entry(self._fresh(each.name), each)]
        if not (templates or self._of("template")):
            listed = ["# TODO: no template was found; give at least one.", toml_pair("stars", UNKNOWN)]
        tables = [[*_HEADING, *command], sky, *[["[templates]", *listed]] * bool(listed)]
        if self._samples:
            tables.append(["[clean]", *(line for item in self._samples.items() for line in _entry(*item))])
        tables += [self._shell_table(each, len(counts)) for each in counts if as_shells]
        tables += [self._lensing_table(each) for each in self._of("lensing")]
        # With counts and no scenario, `check` estimates the cost of `clean`.
        tables.append(
            [
                "# For `run`, add what contaminates the mocks; `hybrid-mpi init` shows how.",
                "# " * bool(counts) + "[scenarios.uncontaminated]",
            ]
        )
        return [line for table in tables for line in ("", *table)][1:]

    def _shell_table(self, counts: Recognised, shells: int) -> list[str]:
        name = toml_key(self._fresh(counts.shell or counts.name))
        joint = shells <= MAX_JOINT_SHELLS  # [clean.shells] may be more, but takes no mask or redshift
        lines = [f"[{'shells' if joint else 'clean.shells'}.{name}]", *_entry("counts", counts)]
        for each in self._found if self._shell_files else ():
            if each.keys["path"] == counts.keys["path"] and each.role == "template":
                *comments, entry = _entry("own", each)
                lines += [*comments, f"templates.{entry}"]
            elif each.keys["path"] == counts.keys["path"] and each.role == "mask":
                lines += _entry("mask", each)
        return (
            lines + ["# For `fit`, add redshift = [centre, width], or the path of a table of n(z)."] * joint
        )

    def _lensing_table(self, found: Recognised) -> list[str]:
        lines = [f"[clean.tracers.{toml_key(self._fresh(found.name))}]", *_entry("map", found)]
        lines += [toml_pair("mask", found.own_mask)] if found.own_mask else []
        return [*lines, toml_pair("quantity", "cmb_convergence")]

    def _fresh(self, name: str) -> str:
        name = "".join(filter(str.isprintable, name))[:150].strip() or "map"
        candidates = (name if at == 1 else f"{name}_{at}" for at in range(1, len(self._names) + 2))
        name = next(x for x in candidates if x.casefold() not in self._names)
        self._names.add(name.casefold())
        return name

    def _maps_command(self, columns: Sequence[str]) -> list[str]:
        words = ["hybrid-mpi", "maps"]
        for flag, found in (
            ("", self._samples["catalogue"]),
            ("--randoms", self._samples.get("randoms")),
            ("--mask", next(iter(self._of("mask")), None)),
        ):
            for key, value in found.keys.items() if found else ():
                option = flag if key == "path" else f"{flag or '-'}-{key.replace('_', '-')}"
                words += [*filter(None, [option]), *map(str, _as_list(value))]
        words += [word for column in columns for word in ("--template", column)]
        if regions := self._samples["catalogue"].regions:
            words += ["--regions", regions]
        words += ["--nside", str(self._nside), "-o", MAPS]
        footprint = self._of("mask") or "randoms" in self._samples
        return [
            f"# TODO: first make {MAPS}, beside this file, with your own cuts and weights here and in [clean]"
            + (":" if footprint else ", and with --mask, --randoms or --full-sky:"),
            _comment(f"    {shlex.join(words)}"),
        ]


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
