---
- name: Wait until the node is ready
  ansible.builtin.include_tasks: survey.yml
  vars:
    ignite_await: ready
  when: not ansible_check_mode
