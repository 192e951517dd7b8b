"""Kong-shaped files to frozen, typed settings."""
