---
# A host that this run leaves out, as --limit or a failed task does, may be the one that knows of the swarm.
- name: Ask the group's other hosts
  ignite_node:
    socket: "{{ hostvars[item].ignite_config.socket | default('/run/ignite/ignite.sock') }}"
    data_dir: "{{ hostvars[item].ignite_config.data_dir | default('/var/lib/ignite') }}"
  loop: "{{ groups[ignite_group] | reject('in', ansible_play_batch) | list }}"
  delegate_to: "{{ item }}"
  delegate_facts: true
  ignore_unreachable: true
  ignore_errors: true # without this, run_once ends the play at an unreachable host all the same
  run_once: true # noqa: run-once[task]
  register: ignite_others

- name: Find the swarm
  ansible.builtin.set_fact:
    ignite_plan: >-
      {{ ignite_answered | zip(ignite_answered | map('extract', hostvars, 'ignite_node')) | list
         | ignite_plan(groups[ignite_group], ansible_play_batch, ignite_swarm_id) }}
  run_once: true # noqa: run-once[task]
  vars:
    # Only those that answered in this run: a fact cache may hold old answers.
    ignite_answered: >-
      {{ ignite_asked_already
         + ignite_others.results | default([]) | selectattr('ansible_facts.ignite_node', 'defined')
         | map(attribute='item') | list }}

- name: Stop unless it is clear which swarm is meant
  ansible.builtin.fail:
    msg: "{{ ignite_plan.refusal }}"
  when: ignite_plan.refusal is defined
