"""The kinds of model that a file can name."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from sojourn.errors import ModelError
from sojourn.validation.keys import choice, plain, shown

# Imported on use, so that solving one kind does not pay for loading the others.
KINDS = {
    "qbd": "chains.qbd:QBD",
    "gm1": "chains.skipping:GM1",
    "mg1": "chains.skipping:MG1",
    "queue": "models.queue:Queue",
    "rules": "models.rules:Rules",
    "speed-switching": "models.speed_switching:SpeedSwitching",
    "modulated-service": "models.modulated:ModulatedService",
    "peer-to-peer": "models.peer_to_peer:PeerToPeer",
    "state-dependent-mmpp": "models.state_dependent:StateDependentMMPP",
    "base-station": "models.base_station:BaseStation",
    "g-network": "models.g_network:GNetwork",
    "speed-threshold": "models.speed_threshold:SpeedThreshold",
}


def from_dict(description: Mapping[str, Any]) -> Any:
    """Build a model or a chain from a table: `model` names the kind, and the other keys are its keywords."""
    if not isinstance(description, Mapping):
        raise ModelError(f"a model must be a table of keys and values; got {shown(description)}")
    named = [key for key in description if plain(key) == "model"]
    if len(named) != 1:
        raise ModelError(f"the key 'model' must be given once, as one of: {', '.join(KINDS)}")
    module, name = KINDS[choice(description[named[0]], "model", KINDS)].split(":")
    kind = getattr(import_module(f"sojourn.{module}"), name)
    return kind._from_table({key: value for key, value in description.items() if key not in named})
