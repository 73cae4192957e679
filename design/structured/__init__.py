"""What the methods with an inequality for each node share: subsystems, and their programs."""
