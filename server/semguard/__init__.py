"""semguard has no public Python API: docs/architecture.md lists what is stable between releases."""

__version__ = "0.1.0"
