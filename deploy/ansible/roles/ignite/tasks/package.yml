---
- name: Copy and install the package
  vars:
    ignite_package_copy: /var/cache/ignite-swarm_{{ ignite_package_version }}.deb
  block:
    - name: Copy the package
      ansible.builtin.copy:
        src: "{{ ignite_package }}"
        dest: "{{ ignite_package_copy }}"
        mode: "0644"

    - name: Install it, with what it depends on
      ansible.builtin.apt:
        deb: "{{ ignite_package_copy }}"
        install_recommends: false
        update_cache: true
        cache_valid_time: 3600
      when: not ansible_check_mode

    - name: Delete the copy
      ansible.builtin.file:
        path: "{{ ignite_package_copy }}"
        state: absent
