"""The reports of `sweep` and `compare`."""
