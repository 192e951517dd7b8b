"""Where the text is in each LLM API, over shared framing and encodings. No I/O."""
