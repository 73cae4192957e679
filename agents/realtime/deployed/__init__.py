"""A node or the plant on its own host: its folder, sensor, log and estimates."""
