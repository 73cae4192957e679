"""The search behind the `tuned` method."""
