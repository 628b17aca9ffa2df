---
- name: Ask the agent, if the host is there
  ignite_node:
    socket: "{{ ignite_socket }}"
    data_dir: "{{ ignite_data_dir }}"
  ignore_unreachable: true
  register: ignite_asked

- name: Note whether it answered
  ansible.builtin.set_fact:
    ignite_answers: "{{ ignite_asked.ansible_facts.ignite_node.answers | default(false) }}"

- name: Let the node leave
  when: ignite_answers and ignite_node.member
  block:
    - name: Teleport its VMs to other nodes
      ansible.builtin.command:
        argv: "{{ ignite_ign + ['node', 'drain', '--timeout', ignite_drain_timeout ~ 's', ignite_self.id] }}"
      changed_when: true

    - name: Leave the swarm
      ansible.builtin.command:
        argv: "{{ ignite_ign + ['swarm', 'leave'] }}"
      changed_when: true

# One that answers as a node by itself may have lost its data, and still be listed.
- name: Have the swarm forget a node that cannot leave
  when: not (ignite_answers and ignite_node.member)
  block:
    - name: Stop unless it is gone for good
      ansible.builtin.fail:
        msg: its agent does not answer, so it cannot be drained; -e force=true removes it, and loses its VMs
      when: not (ignite_answers or ignite_force)

    - name: Find a member
      ansible.builtin.import_tasks: plan.yml
      vars:
        ignite_asked_already: []

    - name: Stop if no member is ready
      ansible.builtin.fail:
        msg: no node of the swarm is ready; run `ign ready` on one to see why
      when: not ignite_plan.sponsor or ignite_plan.founder is defined

    - name: Remove the node's record
      ansible.builtin.command:
        argv: "{{ ignite_sponsor_ign + ['node', 'rm', ignite_name | string] }}"
      delegate_to: "{{ ignite_plan.sponsor | default(inventory_hostname) }}" # read even if the task is skipped
      when: ignite_name | string in hostvars[ignite_plan.sponsor].ignite_node.nodes | map(attribute='name')
      changed_when: true
