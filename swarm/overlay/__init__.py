"""The network between VMs: a WireGuard mesh, VXLAN inside it, addresses, DNS and published ports."""
