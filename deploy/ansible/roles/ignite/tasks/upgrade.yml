---
- name: Look at the host
  ansible.builtin.import_tasks: survey.yml

- name: Stop at a host that has no Ignite
  ansible.builtin.fail:
    msg: Ignite is not installed here; run site.yml first
  when: not (ignite_node.version or ignite_node.has_data)

- name: Drain the node
  ansible.builtin.include_tasks: drain.yml
  when: ignite_reboot and ignite_node.member

- name: Install the package, which restarts the agent and no VM
  when: ignite_node.version != ignite_package_version
  block:
    - name: Check the quorum
      ansible.builtin.import_tasks: guard.yml

    - name: Install
      ansible.builtin.import_tasks: package.yml

# Also for a node that has the version already, so that a second run stops where the first one did.
- name: Wait for health
  ansible.builtin.import_tasks: ready.yml

- name: Reboot the machine
  ansible.builtin.include_tasks: reboot.yml
  when: ignite_reboot
