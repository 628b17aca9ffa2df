---
- name: Ask the agent
  ignite_node:
    socket: "{{ ignite_socket }}"
    data_dir: "{{ ignite_data_dir }}"
    await: "{{ ignite_await | default(omit) }}"
    timeout: "{{ ignite_ready_timeout }}"
