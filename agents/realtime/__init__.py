"""Nodes and the plant paced by a clock: under a launcher, or each on its own in a deployment."""
