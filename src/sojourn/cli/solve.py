"""`sojourn solve`."""

from typing import Annotated, Any

import typer

from sojourn.cli.shared import AsJson, ModelFile, PlotFile, Settings, evaluated, load_model, warn_if_inaccurate
from sojourn.io.reports import as_json, metrics_table, number_text

Method = Annotated[str, typer.Option("--method", metavar="NAME", help="The solver. A wrong name lists the choices.")]


def solve(
    file: ModelFile, settings: Settings = None, method: Method = "auto", plot: PlotFile = None, json: AsJson = False
) -> None:
    """Solve a model and print its steady-state metrics.

    The plot shows the distributions of queue length and delay on a log scale.
    """
    model = load_model(file, settings)
    from sojourn.io import plots

    if plot is not None:
        plots.plot_format(plot)
    result = model.solve(method)
    metrics = evaluated(result.metrics)
    if plot is not None:
        plots.save_figure(plots.distributions_figure(result), plot)
    if json:
        print(as_json({"metrics": metrics, "method": result.method, "error_estimate": result.error_estimate}))
    else:
        print(metrics_table(metrics), _footer(model.kind, result), sep="\n\n", flush=True)
    warn_if_inaccurate(result.error_estimate)


def _footer(kind: str, result: Any) -> str:
    load = getattr(result, "solution", result).load
    at_load = "" if load is None else f" at load {number_text(float(load))}"
    return f"Model {kind}{at_load}. Method {result.method}, estimated relative error {result.error_estimate:.0e}."
