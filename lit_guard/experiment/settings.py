"""Which keys of a config bear on the scores."""

import hashlib
import json
from typing import Any

from lit_guard.experiment.results import flat_config, is_evasion

_INCIDENTAL_KEYS = {"out", "checkpoint_seconds", "data.root"} | {
    f"trainer.{name}"
    for name in ("accelerator", "default_root_dir", "devices", "log_every_n_steps", "num_nodes")
}
_INCIDENTAL_PREFIXES = ("wandb.", "trainer.enable_", "trainer.logger", "trainer.profiler", "trainer.strategy")
#: What a config means that lacks these keys.
_IMPLIED_VALUES = {"data.attack_time": "poisoning", "data.inductive": None, "model": None}


def _flat(config: dict[str, Any]) -> dict[str, Any]:
    flat = _IMPLIED_VALUES | flat_config(config)
    flat["data.inductive"] = flat["data.inductive"] or None
    return flat if is_evasion(flat) else flat | {"data.attack_time": "poisoning"}


def is_incidental(key: str) -> bool:
    """Whether a key says only where a run goes or what it shows."""
    return key in _INCIDENTAL_KEYS or key.startswith(_INCIDENTAL_PREFIXES)


def bearing_on_scores(config: dict[str, Any]) -> dict[str, Any]:
    """Return the flat keys that affect scores, without nulls and implied values: new keys leave results comparable."""
    return {
        key: value
        for key, value in _flat(config).items()
        if value is not None and (key, value) not in _IMPLIED_VALUES.items() and not is_incidental(key)
    }


def digest_of(config: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(bearing_on_scores(config), sort_keys=True).encode()).hexdigest()[:10]


def differences(stored: dict[str, Any], config: dict[str, Any]) -> list[str]:
    """List the keys whose values differ. One that only one side has came or went with a release, or with its class."""
    before, now = _flat(stored), _flat(config)
    return [key for key in before if key in now and before[key] != now[key] and not is_incidental(key)]
