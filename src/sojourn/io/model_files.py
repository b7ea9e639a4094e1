"""Model files: TOML or JSON, in which `{ file = "other.toml" }` stands for the table in another file."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sojourn.errors import ModelError
from sojourn.io.files import MEBIBYTE, FilePath, read_text
from sojourn.io.syntax import parse_table
from sojourn.models.registry import from_dict
from sojourn.validation.keys import plain, shown
from sojourn.validation.paths import with_value

MAX_FILE_BYTES = 32 * MEBIBYTE
MAX_FILES = 32  # references multiply: a few small files can otherwise stand for a vast table


def load(path: FilePath) -> Any:
    """The validated model or chain in a TOML or JSON file."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"load takes the path of a file; got {shown(path)}. from_dict takes a table.")
    return from_dict(read_table(path))


def read_table(path: FilePath, changes: Iterable[tuple[str, Any]] = ()) -> dict[str, Any]:
    """A file's table, not yet validated, with its references filled in and then `changes` made in order."""
    reader = _Reader()
    try:
        table = reader.table(Path(path), ())
        for key, value in changes:
            table = with_value(table, key, reader.filled(value, Path(), ()))
    except RecursionError:
        raise ModelError(f"{path} nests its lists or tables too deeply to be a model") from None
    return table


class _Reader:
    """Reads the files of one model. `trail` holds the files whose references led to the present one."""

    def __init__(self) -> None:
        self.files_read = 0

    def table(self, path: Path, trail: tuple[Path, ...]) -> dict[str, Any]:
        self.files_read += 1
        if self.files_read > MAX_FILES:
            raise ModelError(f"{path} is past the limit of {MAX_FILES} files for one model. Write some tables inline.")
        try:
            text = read_text(path, MAX_FILE_BYTES)
        except ModelError as error:
            raise ModelError(f"{trail[-1]}: {error}" if trail else str(error)) from None
        if any(path.samefile(earlier) for earlier in trail):
            loop = " -> ".join(map(str, (*trail, path)))
            raise ModelError(f"files refer to each other in a loop: {loop}. Remove one reference.")
        return self.filled(parse_table(text, path), path.parent, (*trail, path))

    def filled(self, value: Any, folder: Path, trail: tuple[Path, ...]) -> Any:
        if isinstance(value, list):
            return [self.filled(entry, folder, trail) for entry in value]
        if not isinstance(value, dict):
            return value
        entries = {key: self.filled(entry, folder, trail) for key, entry in value.items()}
        reference = next((key for key in entries if plain(key) == "file" and isinstance(entries[key], str)), None)
        if reference is None:
            return entries
        included = self.table(folder / entries.pop(reference).replace("\\", "/"), trail)
        overridden = {plain(key) for key in entries}
        return {key: entry for key, entry in included.items() if plain(key) not in overridden} | entries
