"""`ign`: a thin client of the agent, and the lab."""
