"""One module for each LLM API: where its text is, and what its errors look like."""
