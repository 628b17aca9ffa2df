"""Calls from one agent to another, inside the tunnel."""
