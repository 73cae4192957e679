"""What runs inside the processes that a launcher starts."""
