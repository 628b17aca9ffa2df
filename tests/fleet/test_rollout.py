"""The life of one fleet, from bare machines on. Each test starts where the one before it ended."""

import contextlib
import select
import shlex
import subprocess

import pytest

from cli.lab import namespaces
from cli.lab.sample_image import write_sample_image
from tests.fleet.image import base_image
from tests.fleet.machines import Machine, Switch
from tests.fleet.packages import successor, version_of
from tests.fleet.playbooks import CONFIG, Controller
from tests.harness.waiting import eventually

pytestmark = [pytest.mark.long, pytest.mark.timeout(1800)]

ABSENT = "m9"  # no machine has its address
SMALL = ("--memory", "128m")
WEB_PORT, ECHO_PORT = 8080, 7007
UNREACHABLE = 4  # ansible-playbook's status
AGENT_CAPABILITIES = {"setgid": 6, "setuid": 7, "net_admin": 12, "net_raw": 13, "sys_admin": 21}


@pytest.fixture(scope="module")
def switch(tmp_path_factory):
    switch = Switch(tmp_path_factory.mktemp("fleet"), base_image())
    try:
        switch.create()
        yield switch
    finally:
        switch.destroy()


@pytest.fixture(scope="module")
def machines(switch):
    machines = [Machine(switch, number) for number in (1, 2, 3)]
    for machine in machines:
        machine.power_on()
    return machines


@pytest.fixture(scope="module")
def ansible(switch, machines, package):
    for machine in machines:
        machine.await_ssh()
    return Controller(switch, package)


def nodes(machine, field="state"):
    return {node["name"]: node[field] for node in machine.json("node", "ls")}


def await_nodes(machine, *names):
    eventually(lambda: nodes(machine) == dict.fromkeys(names, "ready"), timeout=180)


def is_member(machine):
    return machine.attempt("ign swarm join-token").returncode == 0


def installed(machine):
    return machine.attempt("dpkg-query -Wf '${Version}' ignite-swarm").stdout


def agent_pid(machine):
    return machine.sh("systemctl show --value --property MainPID ignited")


def processes(machine, name):
    listing = machine.attempt(f"grep -lsx {name} /proc/[0-9]*/comm").stdout
    return [path.split("/")[2] for path in listing.split()]


def status_of(machine, pid):
    lines = machine.sh(f"cat /proc/{pid}/status").splitlines()
    return {key: value.split() for key, _, value in (line.partition(":") for line in lines)}


def vm(machine, name):
    (found,) = (each for each in machine.json("ps", "-a") if each["name"] == name)
    return found


def page(machine):
    url = f"http://{machine.address}:{WEB_PORT}/"
    return machine.switch.run("timeout", "30", "busybox", "wget", "-Y", "off", "-qO-", url).stdout


@contextlib.contextmanager
def unbroken_connection(machine):
    """To the VM `echo`, from outside the swarm."""
    command = [*namespaces.inside(machine.switch.namespace), "busybox", "nc", machine.address, str(ECHO_PORT)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as client:

        def echo(line):
            client.stdin.write(line)
            assert select.select([client.stdout], [], [], 90)[0]
            assert client.stdout.readline() == line

        try:
            echo(b"before\n")
            yield
            echo(b"after\n")
        finally:
            client.kill()


def test_a_check_of_bare_machines_says_what_would_happen_and_does_nothing(ansible, machines):
    outcome = ansible.play("site.yml", "--check")
    assert outcome.changed == {"m1", "m2", "m3"}
    assert (outcome.output.count("would start"), outcome.output.count("would join")) == (1, 2)
    for machine in machines:
        assert not installed(machine)
        machine.sh("test ! -e /etc/ignite")


def test_no_swarm_is_started_while_a_host_that_may_hold_one_is_away(ansible, machines):
    outcome = ansible.attempt("site.yml", hosts=f"m1 m2 {ABSENT}")
    assert outcome.failed == {"m1", "m2"} and f"{ABSENT} did not answer" in outcome.output, outcome
    assert installed(machines[0]) and not is_member(machines[0])


def test_the_first_host_starts_a_swarm_and_the_other_joins(ansible, machines):
    ansible.play("site.yml", "-vvv", hosts="m1 m2")
    assert nodes(machines[1]) == {"m1": "ready", "m2": "ready"}


def test_a_new_host_joins_though_the_first_is_down_and_the_token_shows_nowhere(ansible, machines):
    m1, _, m3 = machines
    watch = "while sleep 1; do cat /proc/[0-9]*/cmdline; done"
    m3.sh(f"systemd-run --unit watch --property StandardOutput=file:/run/seen sh -c {shlex.quote(watch)}")
    outcome = ansible.attempt("site.yml", "-vvv", hosts=f"{ABSENT} m3 m1 m2")
    assert (outcome.status, outcome.unreachable, outcome.failed) == (UNREACHABLE, {ABSENT}, set()), outcome
    assert outcome.changed == {"m3"}
    await_nodes(m1, "m1", "m2", "m3")

    token = m1.ign("swarm", "join-token", "--quiet")
    command_lines = m3.sh("systemctl stop watch; tr '\\0' ' ' </run/seen")
    assert "swarm join" in command_lines
    journals = [machine.sh("journalctl --output verbose --all") for machine in machines]
    for text in (command_lines, outcome.output, ansible.log.read_text(), *journals):
        assert token not in text


def test_a_second_run_changes_nothing(ansible):
    assert ansible.play("site.yml").changed == set()
    assert ansible.play("site.yml", "--check", "--limit=m2").changed == set()


def test_the_agent_uses_kvm_and_the_kernels_wireguard_and_is_not_root(machines):
    for machine in machines:
        checks = {check["name"]: check for check in machine.json("doctor")}
        assert {check["status"] for check in checks.values()} == {"ok"}, checks
        assert (checks["accelerator"]["detail"], checks["wireguard"]["detail"]) == ("kvm", "in the kernel")
        agent = status_of(machine, agent_pid(machine))
        assert set(agent["Uid"]) == {machine.sh("id -u ignite")} != {"0"}
        allowed = sum(1 << bit for bit in AGENT_CAPABILITIES.values())
        assert int(agent["CapPrm"][0], 16) == int(agent["CapBnd"][0], 16) == allowed


def test_only_members_of_the_group_can_use_ign(machines):
    m1 = machines[0]
    as_user = "setpriv --reuid nobody --regid nogroup"
    assert "m3" in m1.sh(f"{as_user} --groups ignite ign node ls")
    refused = m1.attempt(f"{as_user} --clear-groups ign node ls")
    assert refused.returncode == 1 and "group" in refused.stderr


def test_a_replicated_service_answers_on_every_node(machines, tmp_path):
    m1 = machines[0]
    write_sample_image(tmp_path / "image.tar")
    with (tmp_path / "image.tar").open("rb") as archive:
        m1.ign("load", stdin=archive)
    m1.ign(
        "service", "create", "--name=web", "--replicas=3", f"--publish={WEB_PORT}:80", *SMALL, "busybox-web"
    )
    assert {each["node"] for each in m1.json("ps")} == {"m1", "m2", "m3"}
    for machine in machines:
        pages = set()
        eventually(lambda: pages.update(page(machine).splitlines()) or len(pages) == 3)  # noqa: B023
        (qemu,) = processes(machine, "qemu-system-x86")
        arguments = machine.sh(f"cat /proc/{qemu}/cmdline")
        assert "-accel\0kvm" in arguments
        assert "share=off" in arguments, "it is no clone of a template"
        assert int(status_of(machine, qemu)["CapPrm"][0], 16) == 0


def test_a_vm_teleports_under_kvm(machines):
    m1, m2, m3 = machines
    server = ("busybox-web", "nc", "-ll", "-p", "7", "-e", "cat")
    m1.ign("run", "-d", "--name=echo", "--node=m3", f"--publish={ECHO_PORT}:7", *SMALL, *server)
    m1.ign("exec", "echo", "sh", "-c", "echo memory >/dev/shm/mark; echo disk >/mark")
    with unbroken_connection(m1):
        assert m1.json("migrate", "echo", "--to", "m2")["bytes"] > 0
    assert vm(m3, "echo")["node"] == "m2"
    assert m2.ign("exec", "echo", "cat", "/dev/shm/mark", "/mark").split() == ["memory", "disk"]


def test_a_guest_uses_a_directory_of_the_host(machines):
    m1 = machines[0]
    m1.sh(
        "install -d -m 700 -o ignite -g ignite /srv/data && echo host | runuser -u ignite tee /srv/data/file"
    )
    script = "cd /data; echo guest >>file; touch new; chown 77 new; until [ -e end ]; do sleep 2; done"
    m1.ign(
        "run",
        "-d",
        "--name=sharer",
        "--node=m1",
        "-v",
        "/srv/data:/data",
        *SMALL,
        "busybox-web",
        "sh",
        "-c",
        script,
    )
    eventually(
        lambda: m1.sh("cat /srv/data/file; stat -c %u /srv/data/new").split() == ["host", "guest", "77"],
        interval=1,
    )


def test_an_upgrade_restarts_every_agent_and_no_vm(ansible, machines):
    m1 = machines[0]

    def workers():
        return [(processes(each, "qemu-system-x86"), processes(each, "virtiofsd")) for each in machines]

    before, agents = workers(), list(map(agent_pid, machines))
    ansible.package = successor(ansible.package, ".1")
    with unbroken_connection(m1):
        ansible.play("upgrade.yml")
    assert workers() == before
    for machine, old in zip(machines, agents, strict=True):
        assert installed(machine) == version_of(ansible.package)
        assert agent_pid(machine) not in (old, "0")
        assert page(machine).startswith("Hello")
    assert m1.sh("touch /srv/data/end && ign wait sharer && ign rm sharer").split() == ["0", "sharer"]
    assert ansible.play("upgrade.yml").changed == set()


def test_a_bad_configuration_is_refused_and_a_good_one_restarts_its_agent_alone(ansible, machines):
    agents = list(map(agent_pid, machines))
    ansible.host_variables["m1"] = {"ignite_config": {**CONFIG, "log_levle": "debug"}}
    outcome = ansible.attempt("site.yml", "--limit=m1")
    assert outcome.failed == {"m1"} and "unknown key `log_levle`" in outcome.output, outcome

    ansible.host_variables["m1"] = {"ignite_advertise_address": "eth0"}
    assert ansible.play("site.yml", "--limit=m1").changed == {"m1"}
    assert [agent_pid(each) == old for each, old in zip(machines, agents, strict=True)] == [False, True, True]


def test_a_reboot_drains_by_teleport_and_the_machine_rejoins_by_itself(ansible, machines):
    m1, m2, _ = machines
    boot = "cat /proc/sys/kernel/random/boot_id"
    before = m2.sh(boot)
    with unbroken_connection(m1):
        ansible.play("upgrade.yml", "--limit=m2", reboot="true")
    assert m2.sh(boot) != before
    assert vm(m2, "echo")["node"] != "m2"
    assert m2.ign("exec", "echo", "cat", "/dev/shm/mark") == "memory"
    assert {(node["state"], node["availability"], len(node["labels"])) for node in m1.json("node", "ls")} == {
        ("ready", "active", 0)
    }
    assert page(m2).startswith("Hello")


def test_removal_drains_a_node_and_takes_it_out(ansible, machines):
    m1, _, m3 = machines
    m1.ign("service", "rm", "web")
    if vm(m1, "echo")["node"] != "m3":
        m1.ign("migrate", "echo", "--to", "m3")
    assert "-e node=HOST" in ansible.attempt("remove.yml").output
    ansible.play("remove.yml", node="m3")
    await_nodes(m1, "m1", "m2")
    assert not is_member(m3)
    assert m1.ign("exec", "echo", "cat", "/dev/shm/mark") == "memory"
    assert ansible.play("remove.yml", node="m3").changed == set()


def test_hosts_of_two_swarms_are_refused_and_a_limited_run_finds_the_swarm(ansible, machines):
    m1, _, m3 = machines
    m3.ign("swarm", "init")
    outcome = ansible.attempt("site.yml", "--limit=m3")
    assert outcome.failed == {"m3"} and "different swarms (m3; m1, m2)" in outcome.output, outcome
    m3.ign("swarm", "leave", "--force")
    ansible.play("site.yml", "--limit=m3")
    await_nodes(m1, "m1", "m2", "m3")


def test_an_upgrade_stops_at_the_first_failure_and_before_quorum_is_at_risk(ansible, machines):
    m1, m2, m3 = machines
    eventually(lambda: "learner" not in nodes(m1, "role").values())
    broken = successor(ansible.package, ".1", agent="#!/bin/sh\nexit 1\n")
    variables = {"ignite_package": str(broken), "ignite_ready_timeout": 5}
    outcome = ansible.attempt("upgrade.yml", hosts="m3 m1 m2", **variables)
    assert outcome.failed == outcome.changed == {"m3"}, outcome

    eventually(lambda: nodes(m1)["m3"] == "down")
    outcome = ansible.attempt("upgrade.yml", **variables)
    assert outcome.failed == {"m1"} and "would lose its quorum" in outcome.output, outcome
    assert installed(m1) == installed(m2) == version_of(ansible.package) != installed(m3)


def test_purging_the_package_keeps_the_data_and_the_node_returns_as_itself(ansible, machines):
    m1, _, m3 = machines
    identities = nodes(m1, "id")
    m3.sh("apt-get purge -y ignite-swarm && test ! -e /usr/lib/ignite && test -s /var/lib/ignite/node.json")
    ansible.play("site.yml", "--limit=m3")
    await_nodes(m1, "m1", "m2", "m3")
    assert nodes(m1, "id") == identities


def test_a_node_that_is_gone_is_removed_only_by_force(ansible, machines):
    m1, _, m3 = machines
    m3.sh("systemctl --no-block poweroff")
    eventually(lambda: nodes(m1)["m3"] == "down")
    outcome = ansible.attempt("remove.yml", node="m3")
    assert outcome.failed == {"m3"} and "force=true" in outcome.output, outcome
    ansible.play("remove.yml", node="m3", force="true")
    await_nodes(m1, "m1", "m2")
