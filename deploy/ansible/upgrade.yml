---
# With -e reboot=true, each node is also drained and rebooted.
- name: Upgrade Ignite, one node at a time
  hosts: "{{ ignite_group | default('ignite') }}"
  become: true
  gather_facts: false
  serial: 1
  any_errors_fatal: true
  tasks:
    - name: Upgrade the node
      ansible.builtin.include_role:
        name: ignite
        tasks_from: upgrade
      vars:
        ignite_reboot: "{{ reboot | default(false) | bool }}"
