"""How a new node and a swarm prove themselves to each other."""
