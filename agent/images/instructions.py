"""The Dockerfile instructions that change an image's settings and none of its files."""

import posixpath
import re
from collections.abc import Callable, Mapping
from typing import Any

from agent.images import limits
from agent.images.oci import NANOSECONDS
from agent.images.words import Scope, first_word, json_list
from swarm.errors import InvalidInput
from swarm.signals import signal_number
from swarm.text import shown

Settings = dict[str, Any]  # the "config" of an OCI config

# Docker takes a host's port before the colon, and ignores it.
_PORTS = re.compile(r"(?:[0-9]{1,5}(?:-[0-9]{1,5})?:)?([0-9]{1,5})(?:-([0-9]{1,5}))?(?:/(tcp|udp|sctp))?")
_DURATION_PART = r"([0-9]{1,12}(?:\.[0-9]{1,9})?)(ms|s|m|h)"
_UNIT_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600}
_HEALTH_TIMES = {
    "interval": "Interval",
    "timeout": "Timeout",
    "start-period": "StartPeriod",
    "start-interval": "StartInterval",
}


def apply_instruction(settings: Settings, line: str) -> None:
    keyword, rest = first_word(line)
    try:
        if keyword.upper() not in INSTRUCTIONS:
            raise InvalidInput(f"use one of {', '.join(INSTRUCTIONS)}")
        check_argument(rest)
        INSTRUCTIONS[keyword.upper()](settings, Scope(variables_of(settings)), rest)
    except InvalidInput as error:
        raise InvalidInput(f"cannot apply {shown(line)}; {error}") from None


def check_argument(text: str) -> None:
    if not text or "\0" in text:
        raise InvalidInput("give it an argument, without a NUL")
    if len(text) > limits.INSTRUCTION_CHARACTERS:
        raise InvalidInput(f"keep it below {limits.INSTRUCTION_CHARACTERS:,} characters")


def set_variables(settings: Settings, entries: Mapping[str, str]) -> None:
    settings["Env"] = [f"{name}={value}" for name, value in {**variables_of(settings), **entries}.items()]


def variables_of(settings: Settings) -> dict[str, str]:
    return {name: value for name, _, value in (entry.partition("=") for entry in settings.get("Env") or ())}


def seconds_in(text: str) -> float | None:
    """None unless it is a time such as 1m30s."""
    if not re.fullmatch(f"0|(?:{_DURATION_PART})+", text):
        return None
    return sum(float(number) * _UNIT_SECONDS[unit] for number, unit in re.findall(_DURATION_PART, text))


def _pairs(scope: Scope, text: str) -> dict[str, str]:
    name, value = first_word(text)
    is_cut_in_quotes = name[0] in "\"'" and not name[1:].endswith(name[0])
    if "=" not in name and value and not is_cut_in_quotes:  # the older form: ENV NAME some value
        if not (name := scope.expand(name)):
            raise InvalidInput("write NAME=VALUE")
        return {name: scope.expand(value)}
    pairs = [word.partition("=") for word in scope.words(text)]
    if not all(name and equals for name, equals, _ in pairs):
        raise InvalidInput("write NAME=VALUE")
    return {name: value for name, _, value in pairs}


def command_in(settings: Settings, text: str) -> list[str]:
    words = json_list(text)
    return [*(settings.get("Shell") or ("/bin/sh", "-c")), text] if words is None else words


def merge_into(settings: Settings, key: str, entries: Mapping[str, object]) -> None:
    settings[key] = {**(settings.get(key) or {}), **entries}


def _expose(settings: Settings, scope: Scope, text: str) -> None:
    ports: list[str] = []
    for word in " ".join(scope.words(text)).split():  # one variable may hold several
        match = _PORTS.fullmatch(word.lower())
        if not match or not 0 < int(match[1]) <= int(match[2] or match[1]) < 65536:
            raise InvalidInput("write ports like 80, 53/udp or 8000-8010")
        numbers = range(int(match[1]), int(match[2] or match[1]) + 1)
        ports += [f"{number}/{match[3] or 'tcp'}" for number in numbers]
        if len(ports) > limits.EXPOSED_PORTS:
            raise InvalidInput(f"name at most {limits.EXPOSED_PORTS:,} ports")
    merge_into(settings, "ExposedPorts", {port: {} for port in ports})


def _healthcheck(settings: Settings, scope: Scope, text: str) -> None:
    check: Settings = {}
    word, rest = first_word(text)
    while word.startswith("--"):
        option, _, value = word[2:].partition("=")
        value = value.strip("\"'")
        if option == "retries" and re.fullmatch(r"[0-9]{1,9}", value):
            check["Retries"] = int(value)
        elif option in _HEALTH_TIMES and (seconds := seconds_in(value)) is not None:
            check[_HEALTH_TIMES[option]] = round(seconds * NANOSECONDS)
        else:
            raise InvalidInput("write its options like --interval=30s or --retries=3")
        word, rest = first_word(rest)
    if word.upper() == "NONE" and not rest:
        check["Test"] = ["NONE"]
    elif word.upper() == "CMD" and rest and (words := json_list(rest)) != []:
        check["Test"] = ["CMD", *words] if words else ["CMD-SHELL", rest]
    else:
        raise InvalidInput("end it with NONE, or with CMD and a command")
    settings["Healthcheck"] = check


def _shell(settings: Settings, scope: Scope, text: str) -> None:
    if not (words := json_list(text)):
        raise InvalidInput('write it like ["/bin/bash", "-c"]')
    settings["Shell"] = words


def _stop_signal(settings: Settings, scope: Scope, text: str) -> None:
    if signal_number(name := scope.expand(text)) is None:
        raise InvalidInput("name a signal, such as SIGQUIT")
    settings["StopSignal"] = name


def _volume(settings: Settings, scope: Scope, text: str) -> None:
    paths = [scope.expand(word) for word in json_list(text) or scope.split(text)]
    if not all(paths):
        raise InvalidInput("name a path")
    merge_into(settings, "Volumes", {path: {} for path in paths})


def _workdir(settings: Settings, scope: Scope, text: str) -> None:
    path = posixpath.join("/", settings.get("WorkingDir") or "", scope.expand(text))
    settings["WorkingDir"] = posixpath.normpath("/" + path.lstrip("/"))


INSTRUCTIONS: dict[str, Callable[[Settings, Scope, str], None]] = {
    "CMD": lambda settings, scope, text: settings.update(Cmd=command_in(settings, text)),
    "ENTRYPOINT": lambda settings, scope, text: settings.update(Entrypoint=command_in(settings, text)),
    "ENV": lambda settings, scope, text: set_variables(settings, _pairs(scope, text)),
    "EXPOSE": _expose,
    "HEALTHCHECK": _healthcheck,
    "LABEL": lambda settings, scope, text: merge_into(settings, "Labels", _pairs(scope, text)),
    "SHELL": _shell,
    "STOPSIGNAL": _stop_signal,
    "USER": lambda settings, scope, text: settings.update(User=scope.expand(text)),
    "VOLUME": _volume,
    "WORKDIR": _workdir,
}
