---
- name: Look at the swarm
  ansible.builtin.import_tasks: survey.yml

- name: Check the quorum
  ansible.builtin.import_tasks: guard.yml

- name: Restart the agent, whose VMs keep running
  ansible.builtin.systemd:
    name: ignited
    state: restarted

- name: Wait for health
  ansible.builtin.import_tasks: ready.yml
