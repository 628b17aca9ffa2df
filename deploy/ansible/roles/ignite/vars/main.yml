---
ignite_package_version: "{{ ignite_package | ignite_version }}"

ignite_settings: >-
  {{ ignite_config | combine(
       {'name': ignite_name | string},
       {'network': {'advertise_address': ignite_advertise_address}} if ignite_advertise_address else {},
       recursive=true) }}
ignite_socket: "{{ ignite_config.socket | default('/run/ignite/ignite.sock') }}"
ignite_ign: [ign, --host, "{{ ignite_socket }}"]
ignite_data_dir: "{{ ignite_config.data_dir | default('/var/lib/ignite') }}"

ignite_is_founder: "{{ inventory_hostname == ignite_plan.founder | default('') }}"
ignite_self: "{{ ignite_node.nodes | selectattr('self') | first }}"
ignite_sponsor_ign: [ign, --host, "{{ hostvars[ignite_plan.sponsor].ignite_node.socket }}"]
# The label that holds a node's availability while it is drained for a reboot.
ignite_note: ignite.availability-before-reboot
