"""Which cluster this node belongs to, and every way in which that changes."""
