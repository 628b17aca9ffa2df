---
- name: Install Ignite, and bring every host into one swarm
  hosts: "{{ ignite_group | default('ignite') }}"
  become: true
  gather_facts: false
  roles:
    - ignite

- name: Restart the members whose configuration has changed, one at a time
  hosts: "{{ ignite_group | default('ignite') }}"
  become: true
  gather_facts: false
  serial: 1
  tasks:
    - name: Restart the agent
      ansible.builtin.include_role:
        name: ignite
        tasks_from: restart
      when: ignite_node.member and ignite_is_outdated
