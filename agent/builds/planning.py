"""Works out every step and setting from the base images' configs, so that a mistake shows before any runs."""

import copy
import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from agent.builds.actions import Action, Copy, MakeDirectory, Run
from agent.builds.stages import Origin, Outline, Stage, declared
from agent.builds.syntax import Instruction
from agent.builds.vm_defaults import VM_INSTRUCTIONS, check_defaults
from agent.images import limits
from agent.images.instructions import (
    INSTRUCTIONS,
    Settings,
    command_in,
    merge_into,
    set_variables,
    variables_of,
)
from agent.images.words import Scope, json_list
from swarm.errors import InvalidInput
from swarm.text import shown
from swarm.validation import check_process

_DEFAULT_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_PROXY = re.compile(r"(HTTPS?|FTP|NO|ALL)_PROXY|(https?|ftp|no|all)_proxy")
_REMOTE = re.compile(r"[a-z]+://|git@[^/]+:")
_MAX_VALUES_BYTES = 4 * limits.MIB


class Step(NamedTuple):
    instruction: Instruction
    action: Action | None = None
    origin: Origin | None = None  # of a copy that is not from the context


@dataclass
class StagePlan:
    stage: Stage
    settings: Settings  # once all its steps are done
    arguments: dict[str, str]
    steps: list[Step] = field(default_factory=list)


def proxy_variables(build_args: Mapping[str, str]) -> tuple[str, ...]:
    """A RUN gets these without an ARG, and they are no part of its key."""
    return tuple(f"{name}={value}" for name, value in build_args.items() if _PROXY.fullmatch(name))


def plan(outline: Outline, given: Mapping[str, str], bases: Mapping[str, Settings]) -> list[StagePlan]:
    plans: dict[int, StagePlan] = {}
    for stage in outline.stages:
        if isinstance(stage.base, int):
            settings, arguments = plans[stage.base].settings, plans[stage.base].arguments
        else:
            settings, arguments = bases[stage.base], {}
        with stage.opening.blamed():
            if settings.get("OnBuild"):
                raise InvalidInput(
                    f"{stage.base} has ONBUILD triggers, which are not supported; use its base"
                )
        current = plans[stage.number] = StagePlan(stage, copy.deepcopy(settings), dict(arguments))
        if "PATH" not in variables_of(settings):
            set_variables(current.settings, {"PATH": _DEFAULT_PATH})
        for line in stage.instructions:
            with line.blamed():
                action = _apply(current, line, outline.scope, given)
                if len(msgspec.json.encode((current.settings, current.arguments))) > _MAX_VALUES_BYTES:
                    raise InvalidInput("the image's settings have grown too large; move values into files")
            current.steps.append(Step(line, action, outline.origins.get(line.flags.get("from", ""))))
    return list(plans.values())


def _apply(current: StagePlan, line: Instruction, outer: Scope, given: Mapping[str, str]) -> Action | None:
    settings, keyword = current.settings, line.keyword
    scope = Scope({**current.arguments, **variables_of(settings)}, outer.escape)
    user, workdir = settings.get("User") or "", posixpath.join("/", settings.get("WorkingDir") or "")
    if keyword == "RUN":
        command = tuple(command_in(settings, line.argument))
        if not command:
            raise InvalidInput("give it a command")
        env = tuple(f"{name}={value}" for name, value in scope.variables.items())
        check_process(command, (*proxy_variables(given), *env))
        return Run(command, env, user, workdir)
    if keyword in ("COPY", "ADD"):
        return _copy(line, scope, workdir)
    labels = settings.get("Labels") or {}
    if keyword == "ARG":
        current.arguments.update(declared(line.argument, scope, given, outer.variables))
    elif keyword in VM_INSTRUCTIONS:
        label, read = VM_INSTRUCTIONS[keyword]
        merge_into(settings, "Labels", {label: read(" ".join(scope.words(line.argument)))})
    else:
        INSTRUCTIONS[keyword](settings, scope, line.argument)
    check_defaults(dict((settings.get("Labels") or {}).items() - labels.items()))
    if keyword == "ENTRYPOINT" and not any(step.instruction.keyword == "CMD" for step in current.steps):
        settings.pop("Cmd", None)  # the base's was meant for the base's entrypoint
    return MakeDirectory(settings["WorkingDir"], user) if keyword == "WORKDIR" else None


def _copy(line: Instruction, scope: Scope, workdir: str) -> Copy:
    words = [scope.expand(word) for word in json_list(line.argument) or scope.split(line.argument)]
    if len(words) < 2:
        raise InvalidInput("name a source and a destination")
    *sources, target = words
    if remote := next(filter(_REMOTE.match, sources), None):
        raise InvalidInput(f"{shown(remote)} is not a local file; fetch it in a RUN, or into the context")
    destination = posixpath.normpath(posixpath.join(workdir, target))
    if posixpath.basename(target) in ("", "."):
        destination += "/"
    mode = scope.expand(line.flags.get("chmod", ""))
    if mode and not re.fullmatch(r"0?[0-7]{1,4}", mode):
        raise InvalidInput("write --chmod in octal, such as 755")
    owner = scope.expand(line.flags.get("chown", ""))
    return Copy(tuple(sources), destination, owner, int(mode, 8) if mode else None, line.keyword == "ADD")
