"""Envoy's side: its bootstrap config, and running it as a child."""
