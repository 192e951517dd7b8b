"""Cuts a body into events, the same way wherever its chunks happen to end."""
