"""An experiment's results, and the CSV and PNG files that they are saved as."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

from matplotlib.figure import Figure

FORMAT = 1

Row: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Findings:
    kind: Literal["measured", "emulated", "calculated"]
    rows: Sequence[Row]
    figure: Figure
    more: Mapping[str, Sequence[Row]] = field(default_factory=dict)  # further tables, by the end of their file's name

    def save(self, folder: Path, name: str) -> list[Path]:
        tables = {folder / f"{name}.csv": self.rows}
        tables |= {folder / f"{name}-{ending}.csv": rows for ending, rows in self.more.items()}
        for path, rows in tables.items():
            with path.open("w", newline="", encoding="utf-8") as file:
                writer = csv.writer(file, lineterminator="\n")
                writer.writerow([*rows[0], "kind", "format"])
                writer.writerows([*map(_cell, row.values()), self.kind, FORMAT] for row in rows)
        self.figure.savefig(picture := folder / f"{name}.png", dpi=100)
        return [*tables, picture]


def column(rows: Sequence[Row], name: str, **where: object) -> list[Any]:
    """Return one column of the rows that have these values."""
    return [row[name] for row in rows if all(row[key] == value for key, value in where.items())]


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else value
