"""Calibrating and evaluating a config on labelled examples."""
