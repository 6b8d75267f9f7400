"""Which keys of a config bear on the scores."""

import hashlib
import json
from typing import Any

from lit_guard.experiment.results import flat_config

_INCIDENTAL_KEYS = {"out", "checkpoint_seconds", "data.root"} | {
    f"trainer.{name}"
    for name in ("accelerator", "default_root_dir", "devices", "log_every_n_steps", "num_nodes")
}
_INCIDENTAL_PREFIXES = ("wandb.", "trainer.enable_", "trainer.logger", "trainer.profiler", "trainer.strategy")


def is_incidental(key: str) -> bool:
    """Whether a key says only where a run goes or what it shows."""
    return key in _INCIDENTAL_KEYS or key.startswith(_INCIDENTAL_PREFIXES)


def bearing_on_scores(config: dict[str, Any]) -> dict[str, Any]:
    """Flat, and without the null keys. A key that a release adds is null by default, so results stay comparable."""
    return {
        key: value
        for key, value in flat_config(config).items()
        if value is not None and not is_incidental(key)
    }


def digest_of(config: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(bearing_on_scores(config), sort_keys=True).encode()).hexdigest()[:10]


def differences(stored: dict[str, Any], config: dict[str, Any]) -> list[str]:
    """The keys with other values. One that only one side has came or went with a release, or with its class."""
    before, now = flat_config(stored), flat_config(config)
    return [key for key in before if key in now and before[key] != now[key] and not is_incidental(key)]
