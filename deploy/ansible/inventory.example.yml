---
ignite:
  hosts:
    # A host's name here is its node's name.
    node1:
      ansible_host: 192.0.2.1
    node2:
      ansible_host: 192.0.2.2
    node3:
      ansible_host: 192.0.2.3
      # Which address or interface the other nodes use, on a machine that has several.
      ignite_advertise_address: eth1
  vars:
    ansible_user: root
    # The path that scripts/package printed.
    ignite_package: ../../dist/ignite-swarm_0.2.0-20260101000000+debian12_amd64.deb
    # Any key of ignited.toml.
    ignite_config:
      vm:
        # Refuse to start without KVM, and do not fall back on emulation.
        accelerator: kvm
