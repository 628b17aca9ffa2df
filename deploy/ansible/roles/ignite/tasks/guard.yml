---
- name: Stop if the swarm cannot spare this node
  ansible.builtin.fail:
    msg: "{{ ignite_node.nodes | ignite_quorum_risk }}"
  when: ignite_node.nodes | ignite_quorum_risk != ''
