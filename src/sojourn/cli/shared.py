"""What commands have in common: their options, loading the model, and remarks on stderr."""

import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import typer

from sojourn.errors import ConvergenceError, ModelError
from sojourn.io.syntax import parse_value
from sojourn.validation.keys import shown

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A TOML or JSON model file.", show_default=False)]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a value in the model, as in service.mean=2. Repeatable."),
]
PlotFile = Annotated[Path | None, typer.Option("--plot", metavar="FILE", help="Draw a plot: .png, .svg or .pdf.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]

_TRUSTED_ERROR = 1e-6


def notify(message: str) -> None:
    """Say something that is no part of the result."""
    print(message, file=sys.stderr, flush=True)


def split_assignment(text: str, option: str, form: str) -> tuple[str, str]:
    """The two sides of an option's KEY=... argument. `form` shows the user what is expected."""
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise ModelError(f"{option} takes {form}; got {shown(text)}")
    return key.strip(), value


@cache
def announce_compiling() -> None:
    """Explain the wait, if this run turns out to compile anything."""
    from sojourn.linalg.compiling import on_first_compilation

    on_first_compilation(lambda: notify("Compiling numerical kernels; later runs reuse them and start quickly."))


def load_model(path: Path, settings: list[str] | None) -> Any:
    """The model in a file, with each `--set` applied before it is validated."""
    assignments = [split_assignment(text, "--set", "KEY=VALUE, as in arrival_rate=2") for text in settings or []]
    changes = [(key, parse_value(value, f"--set {key}")) for key, value in assignments]
    announce_compiling()
    from sojourn.io import model_files

    return model_files.load_model(path, changes)


def evaluated(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """Every metric's value. One that is past a limit of its own is None, so that the others still show."""
    values: dict[str, Any] = dict.fromkeys(metrics)
    refused: dict[str, list[str]] = {}
    for name in metrics:
        try:
            values[name] = metrics[name]
        except (ModelError, ConvergenceError) as error:
            refused.setdefault(str(error), []).append(name)
    for reason, names in refused.items():
        notify(f"warning: no value for {', '.join(names)}: {reason}")
    return values


def warn_if_inaccurate(error_estimate: float) -> None:
    if not error_estimate <= _TRUSTED_ERROR:
        notify(
            f"warning: the estimated relative error is {error_estimate:.1e}, so not every digit shown can be trusted. "
            "The usual cause is a load very close to 1."
        )
