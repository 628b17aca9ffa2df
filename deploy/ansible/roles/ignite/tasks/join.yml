---
- name: Decide
  ansible.builtin.import_tasks: plan.yml
  vars:
    ignite_asked_already: "{{ ansible_play_batch }}"

- name: Start the swarm
  ansible.builtin.command:
    argv: "{{ ignite_ign + ['swarm', 'init'] }}"
  when: ignite_is_founder and not ansible_check_mode
  changed_when: true
  failed_when: false
  no_log: true # it prints the token
  register: ignite_founded

- name: Stop if that failed
  ansible.builtin.fail:
    msg: "{{ hostvars[ignite_plan.founder].ignite_founded.stderr | default('the first node has gone away') }}"
  when:
    - ignite_plan.founder is defined and not ansible_check_mode
    - hostvars[ignite_plan.founder].ignite_founded.rc | default(1) != 0

- name: Join the swarm
  when: not (ignite_node.member or ignite_is_founder)
  block:
    - name: Stop if no member can admit this host
      ansible.builtin.fail:
        msg: no node of the swarm is ready; run `ign ready` on one to see why
      when: not ignite_plan.sponsor

    - name: Get the token
      ansible.builtin.command:
        argv: "{{ ignite_sponsor_ign + ['swarm', 'join-token', '--json'] }}"
      delegate_to: "{{ ignite_plan.sponsor or inventory_hostname }}" # read even if the task is skipped
      throttle: 4 # sshd limits the sessions on one connection
      when: not ansible_check_mode
      changed_when: false
      failed_when: false
      no_log: true
      register: ignite_invitation

    - name: Present the token
      ansible.builtin.command:
        argv: "{{ ignite_ign + ['swarm', 'join', (ignite_invitation.stdout | from_json).address, '--token', '-'] }}"
        stdin: "{{ (ignite_invitation.stdout | from_json).token }}"
      when: ignite_invitation.rc | default(1) == 0
      changed_when: true
      failed_when: false
      no_log: true
      register: ignite_joined

    # no_log hides a task's error along with its token.
    - name: Stop if joining failed
      ansible.builtin.fail:
        msg: "{{ ignite_joined.stderr | default(ignite_invitation.stderr) }}"
      when: ignite_joined.rc | default(1) != 0 and not ansible_check_mode

- name: Wait until the node is ready
  ansible.builtin.include_tasks: survey.yml
  vars:
    ignite_await: ready
  # One that waits for its restart may need that to become ready.
  when:
    - not (ignite_node.member and (ignite_node.ready or ignite_is_outdated))
    - not ansible_check_mode

- name: Name the swarm and the version
  ansible.builtin.debug:
    msg: swarm {{ ignite_node.swarm_id }}, version {{ ignite_node.version }}
  when: ignite_node.member

- name: Say what a real run would do
  ansible.builtin.debug:
    msg: would {{ 'start' if ignite_is_founder else 'join' }} the swarm
  when: not ignite_node.member
  changed_when: true
