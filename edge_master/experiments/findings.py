"""An experiment's results, and the CSV and PNG files that they are saved as."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeAlias

from matplotlib.figure import Figure

from edge_master.disk import OTHER_OUT, whole_file

FORMAT = 1

Row: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Findings:
    kind: Literal["measured", "emulated", "calculated"]
    rows: Sequence[Row]
    figure: Figure
    more: Mapping[str, Sequence[Row]] = field(default_factory=dict)  # further tables, by the end of their file's name

    def tables(self, name: str) -> dict[str, str]:
        """Return the text of each CSV file, by its name."""
        texts = {}
        for ending, rows in {"": self.rows, **{f"-{key}": rows for key, rows in self.more.items()}}.items():
            writer = csv.writer(text := io.StringIO(), lineterminator="\n")
            writer.writerow([*rows[0], "kind", "format"])
            writer.writerows([*map(_cell, row.values()), self.kind, FORMAT] for row in rows)
            texts[f"{name}{ending}.csv"] = text.getvalue()
        return texts

    def save(self, folder: Path, name: str) -> list[Path]:
        tables = {folder / file_name: text for file_name, text in self.tables(name).items()}
        for path, text in tables.items():
            with whole_file(path, OTHER_OUT) as scratch:
                scratch.write_bytes(text.encode())
        with whole_file(picture := folder / f"{name}.png", OTHER_OUT) as scratch:
            self.figure.savefig(scratch, format="png", dpi=100)
        return [*tables, picture]


def column(rows: Sequence[Row], name: str, **where: object) -> list[Any]:
    """Return one column of the rows that have these values."""
    return [row[name] for row in rows if all(row[key] == value for key, value in where.items())]


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else value
