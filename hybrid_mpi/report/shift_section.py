"""The words and the table of a report's section on parameter shifts, for shifts.html."""

from dataclasses import dataclass

from hybrid_mpi.analysis.shifts.formats import HEADING, LEGEND, table_cells
from hybrid_mpi.analysis.shifts.outcome import MARGINAL, Shifts


@dataclass(frozen=True)
class ShiftSection:
    notes: list[str]
    warnings: list[str]
    cells: list[list[str]]
    heading = HEADING
    key = (
        f"A point is the shift, and its bar the extra scatter. The axis is linear within ±{MARGINAL:g}σ and "
        f"logarithmic beyond. On the right is the cost. {LEGEND}"
    )

    @classmethod
    def of(cls, shifts: Shifts, told: list[str]) -> "ShiftSection":
        """`told` are the warnings that the page has given already."""
        return cls(shifts.notes, [text for text in shifts.warnings if text not in told], table_cells(shifts))
