"""What models and chains share: they are immutable, and convert to and from the tables of a model file."""

import inspect
from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar, Self

from sojourn.errors import ModelError
from sojourn.validation.keys import plain, suggestion, table


class Description:
    """An object that is described in full by its constructor's keywords, each kept as an attribute."""

    kind: ClassVar[str]  # the value of `model` in a file

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; replace({name}=...) makes a changed copy")

    def _store(self, **values: object) -> None:
        self.__dict__.update(values)

    @classmethod
    def _from_table(cls, entries: Mapping[str, Any]) -> Self:
        return cls(**table(entries, f"the {cls.kind} model", *_keywords(cls)))  # type: ignore[arg-type]

    def _table(self) -> dict[str, Any]:
        required, optional = _keywords(type(self))  # type: ignore[arg-type]
        return {key: getattr(self, key) for key in (*required, *optional)}

    def to_dict(self) -> dict[str, Any]:
        """The model as a file holds it, in plain lists and tables. `sojourn.from_dict` reads it back."""
        return {"model": self.kind, **_plain_data(self._table())}

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some values changed. A nested key is dotted: `{"service.rates.0": 2}`."""
        entries = self._table()
        for key, value in {**(changes or {}), **more}.items():
            entries = with_value(entries, key, value)
        return self._from_table(entries)

    def __repr__(self) -> str:
        given = (f"{key}={value!r}" for key, value in self._table().items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"


@cache
def _keywords(kind: type) -> tuple[list[str], list[str]]:
    parameters = inspect.signature(kind).parameters.values()
    required = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
    return required, [parameter.name for parameter in parameters if parameter.name not in required]


def _plain_data(value: Any) -> Any:
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: _plain_data(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return [_plain_data(entry) for entry in value]
    if hasattr(value, "toarray"):
        value = value.toarray()
    return value.tolist() if hasattr(value, "tolist") else value


def with_value(entries: Mapping[str, Any], key: str, value: object) -> dict[str, Any]:
    """A copy of a model's table with one value set. `key` is dotted; `rates[0]` means `rates.0`."""
    return _with_value(entries, key.replace("[", ".").replace("]", "").split("."), value, key)


def _with_value(node: Any, path: list[str], value: object, key: str) -> Any:
    if not path:
        return value
    step, rest = path[0], path[1:]
    if not isinstance(node, Mapping | list | tuple):
        node = _plain_data(node)
    if isinstance(node, Mapping):
        found = step if step in node else next((name for name in node if plain(name) == plain(step)), step)
        if rest and found not in node:
            raise ModelError(f"cannot set {key!r}: there is no {step!r}. {suggestion(step, node)}")
        return {**node, found: _with_value(node.get(found), rest, value, key)}
    if not isinstance(node, list | tuple):
        raise ModelError(f"cannot set {key!r}: the value {node!r} has no part {step!r}")
    if not (step.isdecimal() and int(step) < len(node)):
        raise ModelError(f"cannot set {key!r}: {step!r} must be a position from 0 to {len(node) - 1}")
    return [_with_value(entry, rest, value, key) if index == int(step) else entry for index, entry in enumerate(node)]
