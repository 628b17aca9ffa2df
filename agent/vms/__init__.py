"""The VMs on this node."""
