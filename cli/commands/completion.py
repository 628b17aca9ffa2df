import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

_SHELLS = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}


@click.command()
@click.argument("shell", type=click.Choice(list(_SHELLS)))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that completes commands, flags and names in a shell.

    \b
    ign completion bash > ~/.local/share/bash-completion/completions/ign
    ign completion zsh > "${fpath[1]}/_ign"
    ign completion fish > ~/.config/fish/completions/ign.fish
    """
    print(_SHELLS[shell](context.find_root().command, {}, "ign", "_IGN_COMPLETE").source())
