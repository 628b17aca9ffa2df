"""Reaches into a VM from any node, and follows it when it moves. The API and builds both do."""
