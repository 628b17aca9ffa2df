import re
import signal


def signal_number(text: str) -> int | None:
    """From a number, or from a name such as QUIT, SIGQUIT, SIGRTMIN+3 or SIGRTMAX-1."""
    name = text.upper().removeprefix("SIG")
    if re.fullmatch(r"[0-9]{1,2}", name):
        number = int(name)
    elif re.fullmatch(r"(RTMIN\+|RTMAX-)[12]?[0-9]", name):
        number = signal.Signals[f"SIG{name[:5]}"] + int(name[5:])
    else:
        number = signal.Signals.__members__.get(f"SIG{name}", 0)
    return int(number) if 0 < number <= signal.SIGRTMAX else None
