"""The Dockerfile instructions that change an image's settings and none of its files."""

import json
import posixpath
import re
from collections.abc import Callable, Mapping
from typing import Any

from agent.images import limits
from agent.images.oci import NANOSECONDS
from agent.images.tarstream import shown
from swarm.errors import InvalidInput
from swarm.signals import signal_number

Settings = dict[str, Any]  # the "config" of an OCI config

_VARIABLE = r"\$(?:(\w+)|\{(\w+)(?::([-+])([^}]*))?\})"
_WORD = re.compile(r"""(?:\\.|"(?:\\.|[^"\\])*"|'[^']*'|\$\{[^}]*\}|[^\s\\"'])+""", re.DOTALL)
_PIECE = re.compile(rf"""{_VARIABLE}|\\(.)|"((?:\\.|[^"\\])*)"|'([^']*)'""", re.DOTALL)
_QUOTED_PIECE = re.compile(rf"""{_VARIABLE}|\\(["$\\])""")
_PORTS = re.compile(r"([0-9]{1,5})(?:-([0-9]{1,5}))?(?:/(tcp|udp|sctp))?")
_DURATION_PART = r"([0-9]{1,12}(?:\.[0-9]{1,9})?)(ms|s|m|h)"
_UNIT_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600}
_HEALTH_TIMES = {
    "interval": "Interval",
    "timeout": "Timeout",
    "start-period": "StartPeriod",
    "start-interval": "StartInterval",
}


def apply_instruction(settings: Settings, line: str) -> None:
    keyword, rest = _first_word(line)
    try:
        if keyword.upper() not in _INSTRUCTIONS:
            raise InvalidInput(f"use one of {', '.join(_INSTRUCTIONS)}")
        if not rest or "\0" in rest:
            raise InvalidInput("give it an argument, without a NUL")
        if len(rest) > limits.INSTRUCTION_CHARACTERS:
            raise InvalidInput(f"keep it below {limits.INSTRUCTION_CHARACTERS:,} characters")
        _INSTRUCTIONS[keyword.upper()](settings, rest)
    except InvalidInput as error:
        raise InvalidInput(f"cannot apply {shown(line)}; {error}") from None


def set_variables(settings: Settings, entries: Mapping[str, str]) -> None:
    settings["Env"] = [f"{name}={value}" for name, value in {**_variables(settings), **entries}.items()]


def _first_word(text: str) -> tuple[str, str]:
    first, *rest = text.split(maxsplit=1) or [""]
    return first, "".join(rest).strip()


def _variables(settings: Settings) -> dict[str, str]:
    return {name: value for name, _, value in (entry.partition("=") for entry in settings.get("Env") or ())}


def _expand(settings: Settings, text: str) -> str:
    """Takes quotes and escapes out, and puts the image's variables in."""
    variables = _variables(settings)

    def value_of(piece: re.Match[str]) -> str:
        bare, braced, operator, alternative, escaped, *quoted = piece.groups()
        if escaped:
            return escaped
        if not (bare or braced):
            return quoted[1] if quoted[0] is None else _QUOTED_PIECE.sub(value_of, quoted[0])
        value = variables.get(bare or braced, "")
        return alternative if operator == ("+" if value else "-") else value

    return _PIECE.sub(value_of, text)


def _words(settings: Settings, text: str) -> list[str]:
    if _WORD.sub("", text).strip():
        raise InvalidInput("close its quotes")
    return [_expand(settings, word) for word in _WORD.findall(text)]


def _pairs(settings: Settings, text: str) -> dict[str, str]:
    name, value = _first_word(text)
    if "=" not in name and value and name[0] not in "\"'":  # the older form: ENV NAME some value
        return {name: _expand(settings, value)}
    pairs = [word.partition("=") for word in _words(settings, text)]
    if not all(name and equals for name, equals, _ in pairs):
        raise InvalidInput("write NAME=VALUE")
    return {name: value for name, _, value in pairs}


def _json_list(text: str) -> list[str] | None:
    try:
        words = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return words if isinstance(words, list) and all(isinstance(word, str) for word in words) else None


def _command(settings: Settings, text: str) -> list[str]:
    words = _json_list(text)
    return [*(settings.get("Shell") or ("/bin/sh", "-c")), text] if words is None else words


def _merge(settings: Settings, key: str, entries: Mapping[str, object]) -> None:
    settings[key] = {**(settings.get(key) or {}), **entries}


def _expose(settings: Settings, text: str) -> None:
    ports: list[str] = []
    for word in _words(settings, text):
        match = _PORTS.fullmatch(word.lower())
        if not match or not 0 < int(match[1]) <= int(match[2] or match[1]) < 65536:
            raise InvalidInput("write ports like 80, 53/udp or 8000-8010")
        numbers = range(int(match[1]), int(match[2] or match[1]) + 1)
        ports += [f"{number}/{match[3] or 'tcp'}" for number in numbers]
        if len(ports) > limits.EXPOSED_PORTS:
            raise InvalidInput(f"name at most {limits.EXPOSED_PORTS:,} ports")
    _merge(settings, "ExposedPorts", {port: {} for port in ports})


def _healthcheck(settings: Settings, text: str) -> None:
    check: Settings = {}
    word, rest = _first_word(text)
    while word.startswith("--"):
        option, _, value = word[2:].partition("=")
        if option == "retries" and re.fullmatch(r"[0-9]{1,9}", value):
            check["Retries"] = int(value)
        elif option in _HEALTH_TIMES and re.fullmatch(f"(?:{_DURATION_PART})+", value):
            seconds = sum(float(n) * _UNIT_SECONDS[unit] for n, unit in re.findall(_DURATION_PART, value))
            check[_HEALTH_TIMES[option]] = round(seconds * NANOSECONDS)
        else:
            raise InvalidInput("write its options like --interval=30s or --retries=3")
        word, rest = _first_word(rest)
    if word.upper() == "NONE" and not rest:
        check["Test"] = ["NONE"]
    elif word.upper() == "CMD" and rest and (words := _json_list(rest)) != []:
        check["Test"] = ["CMD", *words] if words else ["CMD-SHELL", rest]
    else:
        raise InvalidInput("end it with NONE, or with CMD and a command")
    settings["Healthcheck"] = check


def _shell(settings: Settings, text: str) -> None:
    if not (words := _json_list(text)):
        raise InvalidInput('write it like ["/bin/bash", "-c"]')
    settings["Shell"] = words


def _stop_signal(settings: Settings, text: str) -> None:
    if signal_number(name := _expand(settings, text)) is None:
        raise InvalidInput("name a signal, such as SIGQUIT")
    settings["StopSignal"] = name


def _volume(settings: Settings, text: str) -> None:
    _merge(settings, "Volumes", {path: {} for path in _json_list(text) or _words(settings, text)})


def _workdir(settings: Settings, text: str) -> None:
    path = posixpath.join("/", settings.get("WorkingDir") or "", _expand(settings, text))
    settings["WorkingDir"] = posixpath.normpath(path)


_INSTRUCTIONS: dict[str, Callable[[Settings, str], None]] = {
    "CMD": lambda settings, text: settings.update(Cmd=_command(settings, text)),
    "ENTRYPOINT": lambda settings, text: settings.update(Entrypoint=_command(settings, text)),
    "ENV": lambda settings, text: set_variables(settings, _pairs(settings, text)),
    "EXPOSE": _expose,
    "HEALTHCHECK": _healthcheck,
    "LABEL": lambda settings, text: _merge(settings, "Labels", _pairs(settings, text)),
    "SHELL": _shell,
    "STOPSIGNAL": _stop_signal,
    "USER": lambda settings, text: settings.update(User=_expand(settings, text)),
    "VOLUME": _volume,
    "WORKDIR": _workdir,
}
