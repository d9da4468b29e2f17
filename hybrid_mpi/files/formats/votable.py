"""VOTables, which astropy reads whole."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import votable

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.access import whole_text
from hybrid_mpi.files.formats.arrays import ColumnTable
from hybrid_mpi.files.formats.base import Table, choose_numbered, with_gaps
from hybrid_mpi.files.limits import MAX_VOTABLE_BYTES

# astropy fills a row that has too few cells, and masks a cell that it cannot parse, with only a warning.
_DAMAGE = {"E02", "E20", "E21", "W30", "W51"}
_ELSEWHERE = re.compile(r"<(\w+:)?STREAM\b(\"[^\"]*\"|'[^']*'|[^>\"'])*?\shref\s*=|<!ENTITY|<!ATTLIST")


def open_votable(path: Path, part: str | int | None, setting: str) -> Table:
    file = _parse(path)
    tables = list(file.iter_tables())
    statuses = [str(info.value).upper() for info in file.iter_info() if info.name == "QUERY_STATUS"]
    if "ERROR" in statuses:
        raise InputError("is an archive's error message, not a table. Repeat the query.")
    chosen = tables[
        choose_numbered({at: str(x.name or "") for at, x in enumerate(tables, 1)}, part, setting) - 1
    ]
    rows, fields = chosen.array, chosen.fields
    if not len(rows) or not fields:
        raise InputError("has no rows or no columns.")
    columns = [_filled(rows[stored]) for stored in rows.dtype.names]
    table = ColumnTable(dict(zip((field.name for field in fields), columns, strict=True)))
    if len(table.names) < len(fields):
        table = ColumnTable(dict(zip(rows.dtype.names, columns, strict=True)))
    table.units = {name: str(field.unit or "") for name, field in zip(table.names, fields, strict=True)}
    for item in file.iter_fields_and_params():
        if isinstance(item, votable.tree.Param) and np.ndim(item.value) == 0:
            table.header[item.name.upper()] = np.asarray(item.value).item()
    table.comments = str(chosen.description or "").splitlines()
    if "OVERFLOW" in statuses:
        table.warnings.append("the archive cut this table short at its row limit. Raise MAXREC in the query.")
    return table


def _parse(path: Path) -> Any:
    text = whole_text(path, MAX_VOTABLE_BYTES, "a VOTable")
    if not re.search(r"<(\w+:)?VOTABLE", text):
        raise InputError("is XML, but not a VOTable. Save the table as FITS or CSV.")
    if _ELSEWHERE.search(text):
        raise InputError(
            "refers to data outside itself, which is never fetched. Save it with its data inside."
        )
    body = re.sub(r"^<\?xml[^>]*>", "", text)  # it may name the encoding that the file had before an edit
    source = io.BytesIO(f'<?xml version="1.0" encoding="utf-8"?>{body}'.encode())
    with warnings.catch_warnings(record=True, action="always") as caught:
        with votable.exceptions.conf.set_temp("max_warnings", 1):
            file = votable.parse(source, verify="warn")
        for warning in caught or ():
            if warning.category.__name__ in _DAMAGE:
                raise InputError(f"is damaged ({str(warning.message)[:200]}).")
    return file


def _filled(column: np.ma.MaskedArray) -> np.ndarray:
    values, gaps = np.asarray(column.data), np.ma.getmaskarray(column)
    if values.dtype.kind == "O" and len({np.shape(cell) for cell in values}) == 1 and np.ndim(values[0]):
        return _filled(np.ma.stack(list(values)))
    return with_gaps(values, gaps) if values.dtype.kind in "biuf" else np.where(gaps, "", values)
