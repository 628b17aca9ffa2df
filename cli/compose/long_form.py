"""Rewrites one file in the specification's long form, with absolute paths. Only that form can be merged."""

import posixpath
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from cli.compose.files import resolve
from cli.compose.merging import merged
from cli.compose.scalars import as_compose_reads, number_of
from cli.compose.tree import RESET, Node, Reading
from cli.syntax.mounts import parse_target, parse_volume
from cli.syntax.ports import parse_ports
from cli.syntax.processes import parse_words, split_at_operator
from cli.syntax.quantities import parse_capacity
from swarm.validation import MAX_PROCESS_BYTES

Rewrite = Callable[[Node], Node]

_HOST_ADDRESS = re.compile(r"\[?(.*?)\]?:([^:]*:[^:]*)", re.DOTALL)
_VALUES_IN_A_PORT = 2
_OLD_VERSIONS = ("1", "1.0")


def _rewritten(node: Node, **rewrites: Rewrite) -> Node:
    if node.tag == RESET or not node:
        return node
    given = {name: field for name, field in node.fields.items() if field and field.tag != RESET}
    return node.updated(**{name: rewrites[name](field) for name, field in given.items() if name in rewrites})


def _each_field(rewrite: Rewrite) -> Rewrite:
    return lambda node: _rewritten(node, **dict.fromkeys(node.fields, rewrite))


def _each_item(rewrite: Rewrite) -> Rewrite:
    return lambda node: node.holding([rewrite(item) for item in listed(node).items])


def listed(node: Node) -> Node:
    return node.holding([replace(node, tag="")]) if isinstance(node.value, str) else node


def as_mapping(node: Node, name: str) -> Node:
    """A lone value is short for a mapping that has it under `name`."""
    return node if isinstance(node.value, dict) else node.holding({name: node.text})


def _health_test(node: Node) -> Node:
    return node.holding(["CMD-SHELL", node.text]) if isinstance(node.value, str) else node


def _names(node: Node) -> Node:
    if isinstance(node.value, list):
        return node.holding({item.text: item.holding(None) for item in node.items})
    return node


def _external(node: Node) -> Node:
    if isinstance(node["external"].value, dict):
        return node.updated(external="true", name=node["external"]["name"] or node["name"])
    return node


class LongForm:
    def __init__(self, directory: Path, reading: Reading) -> None:
        self._directory = directory
        self._reading = reading

    def of_file(self, root: Node) -> Node:
        def service(node: Node) -> Node:
            return self._service(self._old_service(node) if root["version"].text in _OLD_VERSIONS else node)

        def resource(node: Node) -> Node:
            return _external(_rewritten(node, labels=self._pairs, file=self._path))

        resources = dict.fromkeys(("networks", "volumes", "secrets", "configs"), _each_field(resource))
        return _rewritten(root, services=_each_field(service), **resources)

    def _old_service(self, node: Node) -> Node:
        if not (memory := node["memory"]):
            return node
        size = memory.holding({"memory": memory.holding(f"{memory.read(parse_capacity, 0)}m")})
        return node.without("memory").updated(vm=merged(size, node["vm"]))

    def _service(self, node: Node) -> Node:
        if "vm" in node.fields:
            node = node.without("vm").updated(**{"x-vm": merged(node["x-vm"], node["vm"])})
        return _rewritten(
            node,
            build=self._build,
            command=self._words,
            entrypoint=self._words,
            environment=self._pairs,
            labels=self._pairs,
            env_file=_each_item(lambda item: _rewritten(as_mapping(item, "path"), path=self._path)),
            label_file=_each_item(self._path),
            extends=lambda extends: _rewritten(as_mapping(extends, "service"), file=self._path),
            depends_on=_names,
            networks=_names,
            ports=lambda ports: ports.holding([each for item in ports.items for each in self._ports(item)]),
            volumes=lambda volumes: volumes.holding(list(map(self._volume, volumes.items))),
            tmpfs=listed,
            secrets=_each_item(partial(self._grant, "/run/secrets")),
            configs=_each_item(partial(self._grant, "/")),
            healthcheck=partial(_rewritten, test=_health_test),
            deploy=partial(_rewritten, labels=self._pairs),
        )

    def _words(self, node: Node) -> Node:
        if not isinstance(node.value, str):
            return node
        if len(node.text) > MAX_PROCESS_BYTES:
            raise node.error(f"it is longer than {MAX_PROCESS_BYTES >> 10} KiB; put it in a script")
        command, rest = split_at_operator(node.text)
        if rest:
            operator = rest.lstrip("0123456789")[0]
            self._reading.warn(
                node, f"no shell runs it, so as in Compose it ends at the first {operator}; write sh -c '...'"
            )
        return node.holding(node.holding(command).read(parse_words, ()))

    def _path(self, node: Node) -> Node:
        return node.holding(node.read(partial(resolve, self._directory), None))

    def _build(self, node: Node) -> Node:
        def context(path: Node) -> Node:
            if re.match(r"[a-z+-]+://|git@", path.text):
                raise path.error("a remote context is not supported; clone it, and name the directory")
            return self._path(path)

        return _rewritten(as_mapping(node, "context"), context=context, args=self._pairs, labels=self._pairs)

    def _pairs(self, node: Node) -> Node:
        if not isinstance(node.value, list):
            return _each_field(self._any_scalar)(node)
        pairs = {}
        for item in node.items:
            name, equals, value = item.text.partition("=")
            if not name:
                raise item.error("write NAME=VALUE")
            pairs[name] = item.holding(value if equals else None)
        return node.holding(pairs)

    def _any_scalar(self, node: Node) -> Node:
        text = as_compose_reads(node)
        if text != node.text and number_of(node) is not None:
            self._reading.warn(
                node, f"as in Compose, this is the number {text}; quote it to keep it as written"
            )
        return node.holding(text)

    def _ports(self, node: Node) -> list[Node]:
        if isinstance(node.value, dict):
            published, target = as_compose_reads(node["published"]), as_compose_reads(node.required("target"))
            text, rest = f"{published}:{target}/{node['protocol'].text or 'tcp'}", node.without("published")
        elif address := _HOST_ADDRESS.fullmatch(node.text):
            text, rest = address[2], node.holding({"host_ip": address[1]} if address[1] else {})
        else:
            text, rest = as_compose_reads(node), node.holding({})
        ports = node.holding(text).read(parse_ports, [])
        self._reading.count(node, _VALUES_IN_A_PORT * len(ports))
        return [
            rest.updated(
                mode=rest["mode"] or port.mode,
                target=port.target,
                **({"published": port.published} if port.published else {}),
                protocol=port.protocol,
            )
            for port in ports
        ]

    def _volume(self, node: Node) -> Node:
        if not isinstance(node.value, dict):
            node = node.holding(node.read(_volume_fields, {}))
        node.required("type")
        node = node.updated(target=node.required("target").read(parse_target, ""))
        return (
            node.updated(source=self._path(node.required("source"))) if node["type"].text == "bind" else node
        )

    def _grant(self, directory: str, node: Node) -> Node:
        node = as_mapping(node, "source")
        source = node.required("source").text
        node = node.updated(target=posixpath.join(directory, node["target"].text or source))
        if isinstance(mode := number_of(node["mode"]), int):
            if not node["mode"].text.startswith("0"):
                self._reading.warn(
                    node["mode"], f"as in Compose, this is decimal, which is 0{mode:o} in octal"
                )
            return node.updated(mode=node["mode"].holding(f"0{mode:o}"))
        return node


def _volume_fields(text: str) -> dict[str, object]:
    source, *rest = text.split(":")
    if not rest:
        return {"type": "volume", "target": text}
    options = rest.pop().split(",") if len(rest) == 2 else []
    labels = [option for option in options if option in ("z", "Z")]
    others = ",".join(option for option in options if option not in labels) or "rw"
    is_path = source.startswith(("/", ".", "~"))
    (mount,) = parse_volume(":".join(["/" if is_path else source, *rest, others]))
    fields: dict[str, object] = {"type": mount.type, "source": source, "target": mount.target}
    if mount.read_only:
        fields["read_only"] = "true"
    if is_path:
        fields["bind"] = {"create_host_path": "true"} | ({"selinux": labels[0]} if labels else {})
    elif mount.no_copy:
        fields["volume"] = {"nocopy": "true"}
    return fields
