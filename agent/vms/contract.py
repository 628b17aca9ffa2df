"""From a VM's record to what its guest is told at boot."""

from ipaddress import IPv4Network

from agent.guest import BootContract, Interface
from agent.vms.processes import workload_process
from swarm.overlay.addresses import gateway, node_ranges
from swarm.overlay.plan import guest_mtu, mac_address
from swarm.records import Vm
from swarm.state import State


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
