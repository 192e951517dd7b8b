"""A canned LLM and a tour of the guard in front of it."""
