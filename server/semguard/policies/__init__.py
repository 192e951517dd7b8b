"""A config's plugins joined to running guards, and kept current."""
