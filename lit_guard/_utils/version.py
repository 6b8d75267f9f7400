"""The one version number. The wheel, `--version` and every result take it from here."""

__version__ = "0.2.0"
