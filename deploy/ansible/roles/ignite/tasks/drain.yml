---
- name: Check the quorum
  ansible.builtin.import_tasks: guard.yml

# In the swarm, so that the next run finds it if this one is interrupted.
- name: Note the node's availability in a label
  ansible.builtin.command:
    argv: "{{ ignite_ign + ['node', 'update', '--label-add', ignite_note ~ '=' ~ ignite_self.availability, ignite_self.id] }}"
  when: ignite_note not in ignite_self.labels
  changed_when: true

- name: Teleport its VMs to other nodes
  ansible.builtin.command:
    argv: "{{ ignite_ign + ['node', 'drain', '--timeout', ignite_drain_timeout ~ 's', ignite_self.id] }}"
  changed_when: true

- name: Look at the swarm again, after that long wait
  ansible.builtin.import_tasks: survey.yml
