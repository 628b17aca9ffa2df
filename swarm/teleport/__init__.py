"""Live migration between two agents. docs/teleport.md explains why at most one copy ever runs."""
