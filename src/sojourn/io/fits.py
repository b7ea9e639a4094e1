"""From a trace, in a file or an array, to a fitted process."""

import os
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from sojourn.errors import ModelError
from sojourn.fitting import plain
from sojourn.fitting.arrivals import MAX_ORDER, fit_arrivals
from sojourn.fitting.result import Fit
from sojourn.fitting.service import fit_service
from sojourn.io.files import FilePath
from sojourn.io.traces import Trace, read_trace
from sojourn.validation import numbers
from sojourn.validation.keys import choice, shown


def fit(
    trace: FilePath | ArrayLike,
    *,
    service: bool = False,
    order: int | None = None,
    moments: bool = False,
    column: str | int | None = None,
    reading: str | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    zone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Fit:
    """Fit a MAP to arrivals or, with `service`, a PH to service times. `moments` asks for plain moment matching.

    `trace` is a file, or an array of gaps or durations. The options from `column` on say how to read a file.
    """
    if order is not None:
        order = numbers.count(order, "order", 1, MAX_ORDER)
        if moments:
            raise ModelError("matching moments takes the least order that will do, so it takes no order. Keep one.")
    if reading is not None:
        readings = ("durations",) if service else ("gaps", "timestamps", "durations")
        reading = choice(reading, "the reading of service times" if service else "reading", readings)
    implied = service and reading is None
    reading = "durations" if service else reading
    options: dict[str, Any] = {
        "column": column,
        "unit": unit,
        "date_order": date_order,
        "zone": zone,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
    }
    values: ArrayLike
    if isinstance(trace, str | os.PathLike):
        read = read_trace(trace, reading=reading, **options)
        if implied:
            _refuse_arrivals(read)
        values, label, reading, notes = read.values, read.column, read.reading, list(read.notes)
    else:
        for name, value in {**options, "reading": reading if reading == "timestamps" else None}.items():
            if value is not None:
                raise ModelError(f"{name}={shown(value)} applies only to a file. An array holds gaps or durations.")
        values, label, notes = trace, None, []
    if reading == "durations" and not service:
        raise ModelError("the values read as durations. Pass --service to fit service times, or --reading gaps.")
    if moments:
        found = plain.match_service(values) if service else plain.match_arrivals(values)
    else:
        found = fit_service(values, order=order) if service else fit_arrivals(values, order=order)
    return replace(found, column=label, reading=reading or found.reading, notes=notes)


def _refuse_arrivals(read: Trace) -> None:
    """Stop if a column that is to be fitted as service times looks like arrivals."""
    from sojourn.io.traces.ordering import reading_shown
    from sojourn.io.traces.table import reading_named

    named = reading_named(read.column)
    if named == "gaps" or (named != "durations" and reading_shown(read.values) == "timestamps"):
        sign = "is named like gaps between arrivals" if named == "gaps" else "runs like timestamps"
        raise ModelError(
            f"column {read.column!r} {sign}. Leave out --service to fit arrivals, or add --reading durations."
        )
