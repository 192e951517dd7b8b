"""Judges text by its similarity to allow and deny rules."""
