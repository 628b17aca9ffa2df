"""What a guest is told to run: the image's configuration merged with the user's, by Docker's rules."""

import signal
from collections.abc import Iterable

from agent.guest import ProcessSpec
from swarm.api.streams import ExecRequest
from swarm.images import ImageConfig
from swarm.signals import signal_number
from swarm.specs import VmSpec


def _merge_env(*layers: Iterable[str]) -> tuple[str, ...]:
    return tuple({variable.partition("=")[0]: variable for layer in layers for variable in layer}.values())


def workload_process(image: ImageConfig, spec: VmSpec) -> ProcessSpec:
    return ProcessSpec(
        argv=image.command_for(spec),
        env=_merge_env(image.env, spec.env),
        workdir=spec.workdir or image.workdir or "/",
        user=spec.user or image.user,
        stdin=spec.stdin,
        tty=spec.tty,
        size=spec.terminal_size,
    )


def exec_process(image: ImageConfig, spec: VmSpec, request: ExecRequest) -> ProcessSpec:
    return ProcessSpec(
        argv=request.command,
        env=_merge_env(image.env, spec.env, request.env),
        workdir=request.workdir or spec.workdir or image.workdir or "/",
        user=request.user or spec.user or image.user,
        stdin=request.stdin,
        tty=request.tty,
        size=request.size,
    )


def stop_signal(image: ImageConfig, spec: VmSpec) -> int:
    return signal_number(spec.stop_signal or image.stop_signal) or signal.SIGTERM
