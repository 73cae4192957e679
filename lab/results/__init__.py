"""The run folder: scoring, writing and reading it."""
