import time

import click

from cli.client import agent
from cli.options import DURATION
from swarm.errors import Unavailable

POLL_INTERVAL = 0.2
ANSWER_SECONDS = 15  # the agent takes several to conclude that it is not ready


@click.command()
@click.option(
    "--timeout", type=DURATION, default="0s", help="Wait this long for it, and for the agent to start."
)
def ready(timeout: float) -> None:
    """Succeed if this node is up to date, up and forwarding. Otherwise say why not.

    \b
    ign ready --timeout 2m
    """
    client, deadline = agent(), time.monotonic() + timeout
    while True:
        try:
            client.send("GET", "/ready", timeout=ANSWER_SECONDS)
            return
        except Unavailable:
            if time.monotonic() >= deadline:
                raise
        time.sleep(POLL_INTERVAL)
