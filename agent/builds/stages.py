"""A Dockerfile's stages, and which of them a target needs. None of this depends on a base image."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.builds.syntax import Instruction, parse_dockerfile
from agent.images.words import Scope
from swarm.api.builds import BuildNeeds, Recipe
from swarm.api.images import PLATFORM
from swarm.errors import InvalidInput
from swarm.references import normalize_reference
from swarm.text import shown

SCRATCH = "scratch"
_PLATFORM_ARGUMENTS = {
    machine + part: value
    for machine in ("BUILD", "TARGET")
    for part, value in (("PLATFORM", PLATFORM), ("OS", "linux"), ("ARCH", "amd64"), ("VARIANT", ""))
}

Origin = int | str  # a stage's number, or an image's name


@dataclass
class Stage:
    number: int
    name: str
    opening: Instruction
    base: Origin
    instructions: list[Instruction] = field(default_factory=list)


class Outline(NamedTuple):
    stages: list[Stage]  # those that are needed, each after those that it needs
    origins: dict[str, Origin]  # by what follows --from=
    scope: Scope  # the arguments from before the first FROM

    def images(self) -> dict[str, Instruction]:
        """Each with an instruction that names it."""
        uses = (use for stage in self.stages for use in _uses(stage, self.origins))
        return {origin: line for origin, line in uses if isinstance(origin, str) and origin != SCRATCH}

    def needs(self) -> BuildNeeds:
        lines = (line for stage in self.stages for line in stage.instructions)
        copies = (line for line in lines if line.keyword in ("COPY", "ADD") and "from" not in line.flags)
        return BuildNeeds(list(self.images()), any(copies))


def declared(
    argument: str, scope: Scope, given: Mapping[str, str], outer: Mapping[str, str]
) -> dict[str, str]:
    """What an ARG sets: the user's value, else its own default, else the value from before FROM."""
    values: dict[str, str] = {}
    for word in scope.split(argument):
        name, has_default, default = word.partition("=")
        if not name:
            raise InvalidInput("write NAME or NAME=DEFAULT")
        if name in given:
            values[name] = given[name]
        elif has_default:
            values[name] = scope._replace(variables={**scope.variables, **values}).expand(default)
        elif name in outer:
            values[name] = outer[name]
    return values


def outline(recipe: Recipe) -> Outline:
    dockerfile = parse_dockerfile(recipe.dockerfile, recipe.file_name)
    arguments = {name: recipe.build_args.get(name, value) for name, value in _PLATFORM_ARGUMENTS.items()}
    scope = Scope(arguments, dockerfile.escape)
    stages: list[Stage] = []
    for line in dockerfile.instructions:
        with line.blamed():
            if line.keyword == "FROM":
                stages.append(_stage(line, scope, stages))
            elif stages:
                stages[-1].instructions.append(line)
            elif line.keyword == "ARG":
                arguments.update(declared(line.argument, scope, recipe.build_args, {}))
            else:
                raise InvalidInput("only ARG may stand before the first FROM")
    if not stages:
        raise InvalidInput(f"{recipe.file_name} has no FROM; begin it with one")
    target = _named(stages, recipe.target) if recipe.target else len(stages) - 1
    if target is None:
        names = ", ".join(stage.name for stage in stages if stage.name)[:300] or "none has a name"
        raise InvalidInput(f"{recipe.file_name} has no stage {shown(recipe.target)} (its stages: {names})")
    origins = {
        line.flags["from"]: _origin(line, stages)
        for stage in stages
        for line in stage.instructions
        if "from" in line.flags
    }
    needed = _in_order(stages, origins, target)
    result = Outline(needed, origins, scope)
    for stage in needed:
        with stage.opening.blamed():
            platform = scope.expand(stage.opening.flags.get("platform", "")) or PLATFORM
            if not re.fullmatch(r"(linux/)?(amd64|x86_64)(/v1)?|linux", platform):
                raise InvalidInput(f"Ignite cannot build for {shown(platform)}; use {PLATFORM}")
    for name, line in result.images().items():
        with line.blamed():
            if not name:
                raise InvalidInput("the image's name is empty; declare its ARG before the first FROM")
            normalize_reference(name)
    return result


def _named(stages: list[Stage], name: str) -> int | None:
    return next((stage.number for stage in stages if name and stage.name == name.lower()), None)


def _stage(line: Instruction, scope: Scope, earlier: list[Stage]) -> Stage:
    image, *rest = scope.split(line.argument)
    if rest and (len(rest) != 2 or rest[0].upper() != "AS"):
        raise InvalidInput("write FROM IMAGE, or FROM IMAGE AS NAME")
    name, base = rest[1].lower() if rest else "", scope.expand(image)
    if name and not re.fullmatch(r"[a-z][a-z0-9_.-]*", name):
        raise InvalidInput(
            "begin a stage's name with a letter, and go on with letters, digits, '_', '.', '-'"
        )
    if _named(earlier, name) is not None:
        raise InvalidInput(f"two stages are called {shown(name)}; rename one")
    parent = _named(earlier, base)
    return Stage(len(earlier), name, line, base if parent is None else parent)


def _origin(line: Instruction, stages: list[Stage]) -> Origin:
    text = line.flags["from"].strip("\"'")
    with line.blamed():
        if "$" in text:
            raise InvalidInput("--from takes no variable; add `FROM $VARIABLE AS NAME`, and copy from NAME")
        if re.fullmatch(r"[0-9]{1,9}", text):
            if int(text) >= len(stages):
                raise InvalidInput(f"there is no stage {text}; they are numbered from 0")
            return int(text)
    number = _named(stages, text)
    return text if number is None else number


def _uses(stage: Stage, origins: Mapping[str, Origin]) -> Iterator[tuple[Origin, Instruction]]:
    yield stage.base, stage.opening
    yield from ((origins[line.flags["from"]], line) for line in stage.instructions if "from" in line.flags)


def _in_order(stages: list[Stage], origins: Mapping[str, Origin], target: int) -> list[Stage]:
    done: dict[int, Stage] = {}
    trail = {target: _uses(stages[target], origins)}
    while trail:
        number, uses = next(reversed(trail.items()))
        for origin, line in uses:
            if isinstance(origin, int) and origin not in done:
                with line.blamed():
                    if origin in trail:
                        raise InvalidInput("this stage would need itself; copy from another")
                trail[origin] = _uses(stages[origin], origins)
                break
        else:
            done[number] = stages[number]
            del trail[number]
    return list(done.values())
