"""One LightningModule for each task, on one base."""
