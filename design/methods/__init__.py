"""The design methods, a module each."""
