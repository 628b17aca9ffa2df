---
# Takes -e node=HOST. For a host that is gone for good, add -e force=true.
- name: Check the command line
  hosts: "{{ ignite_group | default('ignite') }}"
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Stop unless one of the swarm's hosts is named
      ansible.builtin.fail:
        msg: say which host to remove, with -e node=HOST
      run_once: true # noqa: run-once[task]
      when: node | default('') not in ansible_play_hosts_all

- name: Drain a node, and take it out of its swarm
  hosts: "{{ node | default([]) }}"
  become: true
  gather_facts: false
  tasks:
    - name: Remove the node
      ansible.builtin.include_role:
        name: ignite
        tasks_from: remove
      vars:
        ignite_force: "{{ force | default(false) | bool }}"
