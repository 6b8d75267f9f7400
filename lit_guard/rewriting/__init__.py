"""Jobs that hand back a changed graph: poisoning and repairing. They load neither Lightning nor W&B."""
