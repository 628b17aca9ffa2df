---
- name: Check the quorum
  ansible.builtin.import_tasks: guard.yml

- name: Reboot
  ansible.builtin.reboot:
    reboot_command: systemctl reboot # the default, shutdown, fails on a machine without D-Bus
    reboot_timeout: "{{ ignite_reboot_timeout }}"

- name: Wait for health
  ansible.builtin.import_tasks: ready.yml

- name: Give the node its availability back
  ansible.builtin.command:
    argv: >-
      {{ ignite_ign + ['node', 'update', '--availability', ignite_self.labels[ignite_note],
                       '--label-rm', ignite_note, ignite_self.id] }}
  when: ignite_note in ignite_self.labels
  changed_when: true
