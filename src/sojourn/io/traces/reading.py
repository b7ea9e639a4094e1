"""Reading a trace from a file."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from sojourn.errors import ModelError
from sojourn.io.files import FilePath
from sojourn.io.traces import options
from sojourn.validation.keys import shown

if TYPE_CHECKING:  # `sojourn --help` imports this package for its options
    import numpy as np
    from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Trace:
    """Gaps between arrivals, or service times, and an account of how they were read."""

    values: "NDArray[np.float64]"
    column: str
    reading: str
    notes: tuple[str, ...]


def read_trace(
    path: FilePath,
    *,
    column: str | int | None = None,
    reading: str | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    zone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Trace:
    """Read gaps, timestamps or durations from text, CSV, xlsx, Parquet, .npy or .mat, also inside gzip or zip.

    The keywords settle what the file leaves open; an error names the one that is needed. `column` is a name or
    a position from 1, and `reading` is "gaps", "timestamps" or "durations". Timestamps come back as gaps.
    """
    if not isinstance(path, str | PathLike):
        raise ModelError(f"read_trace takes the path of a file; got {shown(path)}. fit also takes gaps as they are.")
    # Imported here so that the command can list the options without loading Arrow.
    from pyarrow import default_memory_pool

    from sojourn.io.archives import unpacked
    from sojourn.io.traces.columns import choose_column, date_gaps, number_values
    from sojourn.io.traces.formats import table_in

    passed = (column, reading, unit, date_order, zone, decimal, encoding, sheet)
    given = {option.name: option.checked(value) for option, value in zip(options.OPTIONS, passed, strict=True)}
    path = Path(path)
    notes: list[str] = []
    with unpacked(path, options.MAX_BYTES, given["sheet"], "--sheet") as (stream, sheet):
        table = table_in(stream, path, given | {"sheet": sheet}, notes)
        index = choose_column(table, given["column"], given["reading"])
        if table.kind(index) == "date":
            values, reading, in_seconds = date_gaps(table, index, given, notes), "timestamps", True
        else:
            values, reading, in_seconds = number_values(table, index, given, notes)
    default_memory_pool().release_unused()  # Arrow would keep its buffers throughout the fit
    label, noun = table.label(index), "durations" if reading == "durations" else "gaps"
    if not values.any():
        raise ModelError(f"{path}: all the {noun} of column {label!r} are zero. Check --column and --reading.")
    if zeros := int((values == 0).sum()):
        cause = "" if reading == "durations" else " (ties: arrivals at the same instant)"
        notes.append(f"Kept {zeros:,} {noun} of zero{cause}.")
    scale = "seconds" if in_seconds else "the file's own unit"
    summary = f"Read column {label!r} as {reading}: {len(values):,} {noun}, in {scale}."
    return Trace(values, label, reading, (summary, *notes))
