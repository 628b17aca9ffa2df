"""The stored form of snapshots, and how it gets from node to node and from swarm to swarm."""
