"""The flags that have a detector look at slices of each picture. Like flags.py, it imports nothing heavy."""

from dataclasses import dataclass
from typing import Annotated

from typer import Option

from edge_master.errors import OptionError
from edge_master.vision.slices import LARGEST_OVERLAP, OVERLAP, Slicing, parse_slice_size


@dataclass(frozen=True)
class SliceFlags:
    slices: Annotated[
        str | None,
        Option(
            metavar="WxH|auto",
            help="Find small objects: detect in overlapping slices of each picture, and in the whole. With auto, a "
            "slice has the size of the model's input.",
        ),
    ] = None
    slice_overlap: Annotated[
        float | None, Option(metavar="FRACTION", help=f"What a slice shares with the next. By default {OVERLAP}.")
    ] = None

    def slicing(self) -> Slicing | None:
        """Parse the flags. Raises OptionError."""
        if self.slices is None:
            if self.slice_overlap is not None:
                raise OptionError("--slice-overlap needs --slices")
            return None
        overlap = OVERLAP if self.slice_overlap is None else self.slice_overlap
        if not 0 <= overlap <= LARGEST_OVERLAP:
            raise OptionError(f"--slice-overlap takes a fraction from 0 to {LARGEST_OVERLAP}, not {overlap:g}")
        try:
            return Slicing(parse_slice_size(self.slices), overlap)
        except OptionError as error:
            raise OptionError(f"--slices {error}, not {self.slices!r}") from None
