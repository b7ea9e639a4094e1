"""What a fit returns."""

from dataclasses import dataclass, field

from sojourn.linalg.compiling import Array
from sojourn.processes.map import MAP
from sojourn.processes.ph import PH


@dataclass(frozen=True, eq=False)
class Fit:
    """A MAP for arrivals or a PH for service, and the evidence for how far to trust it, in the unit of the trace.

    `trace` holds the number of `gaps`, their `mean` and their `scv`.

    `checks` has one entry for each `load` on one server with exponential service. It compares the wait that the
    trace causes (`replayed_mean`, `replayed_p99`) with that of the process (`predicted_mean`, `predicted_p99`)
    and of Poisson arrivals (`mm1_mean`, `mm1_p99`).

    `curves` holds three comparisons, each an axis and the values of the trace and of the fit along it:
    `gap`, `trace_ccdf`, `fit_ccdf`; `lag`, `trace_autocorrelation`, `fit_autocorrelation`; and
    `window`, `trace_dispersion`, `fit_dispersion`.

    `column` and `reading` say how the trace was read, and `notes` lists anything unusual in its file.
    """

    process: MAP | PH
    trace: dict[str, float]
    checks: list[dict[str, float]] = field(repr=False)
    warnings: list[str]
    curves: dict[str, Array] = field(repr=False)
    column: str | None = None
    reading: str = "gaps"
    notes: list[str] = field(default_factory=list)
