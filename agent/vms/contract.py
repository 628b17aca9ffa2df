"""What a guest is told to run: the image's configuration merged with the user's, by Docker's rules."""

import re
import signal
from collections.abc import Iterable
from ipaddress import IPv4Network

from agent.guest import BootContract, Interface, ProcessSpec
from swarm.api import ExecRequest
from swarm.images import ImageConfig
from swarm.overlay.addresses import gateway, node_ranges
from swarm.overlay.plan import guest_mtu, mac_address
from swarm.records import Vm, VmSpec
from swarm.state import State


def _merge_env(*layers: Iterable[str]) -> tuple[str, ...]:
    return tuple({variable.partition("=")[0]: variable for layer in layers for variable in layer}.values())


def workload_process(image: ImageConfig, spec: VmSpec) -> ProcessSpec:
    return ProcessSpec(
        argv=(*image.entrypoint, *(spec.command or image.cmd)),
        env=_merge_env(image.env, spec.env),
        workdir=image.workdir or "/",
        user=image.user,
    )


def exec_process(image: ImageConfig, spec: VmSpec, request: ExecRequest) -> ProcessSpec:
    return ProcessSpec(
        argv=request.command,
        env=_merge_env(image.env, spec.env, request.env),
        workdir=request.workdir or image.workdir or "/",
        user=request.user or image.user,
        stdin=request.stdin,
    )


def stop_signal(image: ImageConfig) -> int:
    """STOPSIGNAL is a number, or a name such as QUIT, SIGQUIT, SIGRTMIN+3 or SIGRTMAX-1."""
    name = image.stop_signal.upper().removeprefix("SIG")
    if re.fullmatch(r"[0-9]{1,2}", name):
        number = int(name)
    elif re.fullmatch(r"(RTMIN\+|RTMAX-)[12]?[0-9]", name):
        number = signal.Signals[f"SIG{name[:5]}"] + int(name[5:])
    else:
        number = signal.Signals.__members__.get(f"SIG{name}", 0)
    return number if 0 < number <= signal.SIGRTMAX else signal.SIGTERM


def boot_contract(state: State, vm: Vm) -> BootContract:
    (attachment,) = vm.attachments
    network = state.networks[attachment.network]
    interface = Interface(
        mac=mac_address(attachment.address),
        address=f"{attachment.address}/{IPv4Network(network.subnet).prefixlen}",
        mtu=guest_mtu(state.cluster.underlay_mtu),
        gateway=gateway(network),
        on_link=(str(node_ranges(state.cluster.node_subnet)[1]),),
    )
    return BootContract(
        hostname=vm.hostname,
        process=workload_process(state.images[vm.spec.image_digest].image.config, vm.spec),
        interfaces=(interface,),
        nameserver=gateway(network),
    )
