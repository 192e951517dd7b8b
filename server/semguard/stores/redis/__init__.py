"""Redis with its query engine, and Valkey with valkey-search."""
