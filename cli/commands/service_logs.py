import click

from cli.client import segment
from cli.commands.logs import log_options, show_log
from cli.completion import complete_services


@click.command("logs")
@log_options
@click.option("--raw", is_flag=True, help="Do not say which replica each line comes from.")
@click.argument("service", shell_complete=complete_services)
def service_logs(service: str, **query: object) -> None:
    """Show the output of all of a service's replicas.

    \b
    ign service logs -f --tail 10 web
    """
    show_log(f"/services/{segment(service)}", query)
