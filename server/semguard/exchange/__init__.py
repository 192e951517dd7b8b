"""One HTTP exchange as a state machine: hold, release, rewrite, block."""
