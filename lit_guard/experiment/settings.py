"""Which keys of a flat config bear on the scores."""

_INCIDENTAL_KEYS = {"out", "checkpoint_seconds", "data.root"} | {
    f"trainer.{name}"
    for name in ("accelerator", "default_root_dir", "devices", "log_every_n_steps", "num_nodes")
}
_INCIDENTAL_PREFIXES = ("wandb.", "trainer.enable_", "trainer.logger", "trainer.profiler", "trainer.strategy")


def is_incidental(key: str) -> bool:
    """Whether a key says only where a run goes or what it shows."""
    return key in _INCIDENTAL_KEYS or key.startswith(_INCIDENTAL_PREFIXES)
