"""A real cluster on one machine: a network namespace and an agent for each node."""
