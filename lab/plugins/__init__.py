"""Node algorithms and design methods of the user's own."""
