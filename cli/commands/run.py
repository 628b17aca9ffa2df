import contextlib

import click
from msgspec.structs import replace

from cli.client import agent
from cli.commands.vms import STOP_TIMEOUT
from cli.completion import complete_nodes, complete_volumes
from cli.flags import workload
from cli.flags.edits import Edit, Items, setting, switch
from cli.foreground import stay_with
from cli.main import NOT_RUN
from cli.options import STOP_AT_ARGUMENT, Parsed
from cli.pulling import ensure_image, pull_option
from cli.streams import check_terminal
from cli.syntax.mounts import parse_tmpfs, parse_volume
from cli.syntax.processes import parse_restart
from cli.syntax.variables import read_label_file
from cli.terminal import terminal_size
from swarm.api.vms import RunRequest, VmView
from swarm.errors import IgniteError, NotFound

_VOLUMES = Items("mounts", "SOURCE:PATH[:ro]", parse_volume, complete_volumes)
_TMPFS = Items("mounts", "PATH[:size=SIZE]", parse_tmpfs)
_LABEL_FILES = Items("labels", "FILE", read_label_file)


@click.command(context_settings=STOP_AT_ARGUMENT)
@click.option("-d", "--detach", is_flag=True, help="Print the VM's id once it runs, and leave it running.")
@switch("-i --interactive", "stdin", "Keep standard input open, and pass it on.")
@click.option("--rm", "auto_remove", is_flag=True, help="Remove the VM when it ends.")
@setting(
    "--restart", "restart", Parsed("POLICY", parse_restart), "no, always, unless-stopped or on-failure[:N]."
)
@setting(
    "--node",
    "node",
    str,
    "Run here, and not where there is most room.",
    metavar="NODE",
    shell_complete=complete_nodes,
)
@setting(
    "--entrypoint",
    "entrypoint",
    Parsed("PROGRAM", lambda program: (program,) if program else ()),
    "Replaces the image's entrypoint and its command.",
)
@pull_option
@click.option("-q", "--quiet", is_flag=True, help="Show no progress of a pull.")
@_VOLUMES.option("-v --volume", "Mount a volume by name, or a host path that starts with / or ./")
@_TMPFS.option("--tmpfs", "Mount a tmpfs.")
@workload.LABELS.option("-l --label", "Set a label.")
@_LABEL_FILES.option("--label-file", "Read labels from a file.", is_early=True)
@workload.creation
@click.option(
    "--network-alias", "--net-alias", "aliases", multiple=True, metavar="NAME", help="On its first network."
)
@setting("--stop-timeout", "stop_grace_period", STOP_TIMEOUT, "From the stop signal to SIGKILL.")
@workload.settings
def run(
    detach: bool,
    auto_remove: bool,
    pull: str,
    quiet: bool,
    aliases: tuple[str, ...],
    image: str,
    command: tuple[str, ...],
    **edits: Edit | None,
) -> None:
    """Run an image in a new VM.

    Without -d, shows its output and exits with its exit code.

    \b
    ign run alpine echo hello
    ign run -it --rm alpine sh
    ign run -d --name db --memory 2g -p 6379:6379 -v data:/data redis
    """
    blank = RunRequest(image=image, command=command, networks=(), auto_remove=auto_remove, attach=not detach)
    request = workload.with_networks_settled(workload.edited_workload(blank, edits), aliases)
    if request.tty:
        request = replace(request, terminal_size=terminal_size())
    if request.restart and auto_remove:
        raise click.UsageError("--restart contradicts --rm; keep one")
    try:
        check_terminal(request.stdin and not detach, request.tty)
        client = agent()
        for name in filter(None, (image, request.kernel)):
            ensure_image(client, name, pull, quiet=quiet)
        vm = client.post("/vms", request, VmView, timeout=None)
        if detach:
            print(vm.id)
            return
        code = stay_with(client, vm, stdin=request.stdin)
        if auto_remove:
            # The agent would get to it, but the next command may want the name or the volumes at once.
            with contextlib.suppress(NotFound):
                client.send("DELETE", f"/vms/{vm.id}?force=1")
    except IgniteError as error:
        error.exit_code = error.exit_code or NOT_RUN
        raise
    raise click.exceptions.Exit(code)
