"""Where rule vectors are kept and searched."""
