---
# The .deb on the controller, under the name that scripts/package gave it.
ignite_package: ""

# The inventory group that lists every host of this swarm.
ignite_group: ignite
# If set, no swarm is ever started, and only this one is joined. site.yml prints it.
ignite_swarm_id: ""

ignite_name: "{{ inventory_hostname }}"
ignite_advertise_address: ""
# Any other keys of ignited.toml.
ignite_config: {}

# In seconds.
ignite_ready_timeout: 180
ignite_drain_timeout: 3600
ignite_reboot_timeout: 900
