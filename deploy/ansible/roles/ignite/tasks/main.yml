---
- name: Look at the host
  ansible.builtin.import_tasks: survey.yml

# Before the package, which starts the agent: a node's subnets are fixed at its first start.
- name: Make the configuration's directory
  ansible.builtin.file:
    path: /etc/ignite
    state: directory
    mode: "0755"
  when: not ignite_node.has_config

- name: Write the configuration
  ansible.builtin.copy:
    dest: /etc/ignite/ignited.toml
    content: "# Written by Ansible, from ignite_config.\n{{ ignite_settings | ignite_toml }}"
    mode: "0644"
    validate: "{{ 'ignited --validate --config %s' if ignite_node.version else omit }}"
  register: ignite_configured

- name: Note whether the agent runs with an older one, perhaps since an interrupted run
  ansible.builtin.set_fact:
    ignite_is_outdated: "{{ ignite_node.answers and (ignite_configured is changed or ignite_node.config_is_newer) }}"

# Another version is left for upgrade.yml, which goes one node at a time.
- name: Install the package
  ansible.builtin.include_tasks: package.yml
  when: not ignite_node.version

- name: Run the agent, now and at boot
  ansible.builtin.systemd:
    name: ignited
    enabled: true
    # A member is restarted later, when the swarm can spare it.
    state: "{{ 'restarted' if ignite_is_outdated and not ignite_node.member else 'started' }}"
  register: ignite_started
  when: ignite_node.version != '' or not ansible_check_mode

- name: Wait for the agent
  ansible.builtin.include_tasks: survey.yml
  vars:
    ignite_await: answers
  when: (ignite_started is changed or not ignite_node.answers) and not ansible_check_mode

- name: Start or join the swarm
  ansible.builtin.import_tasks: join.yml
