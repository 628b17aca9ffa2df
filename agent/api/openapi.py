"""The OpenAPI description, made from the routes' own declarations."""

import functools
import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import msgspec
from aiohttp import web

from agent.api.routing import Route, Stream, get
from swarm.api import IDEMPOTENCY_HEADER, PREFIX, STALE_HEADER, Problem

_PATH_PARAMETER = re.compile(r"\{(\w+)(?::[^}]*)?\}")
_TEXT = {"type": "string"}
_Json = dict[str, Any]


class _Schemas:
    """Types are converted together, so that those they share are named once."""

    def __init__(self, routes: Sequence[Route]) -> None:
        kinds: dict[object, None] = {Problem: None}
        for route in routes:
            items = (stream.item for stream in (route.takes, route.sends) if stream)
            kinds.update(
                dict.fromkeys(filter(None, (route.body, route.answer, *items, *route.query.values())))
            )
        schemas, self.components = msgspec.json.schema_components(
            kinds, ref_template="#/components/schemas/{name}"
        )
        self._by_type = dict(zip(kinds, schemas, strict=True))

    def of(self, kind: object) -> _Json:
        return self._by_type[kind]

    def content(self, kind: object, stream: Stream | None = None) -> _Json:
        if stream is None:
            return {"application/json": {"schema": self.of(kind)}}
        if stream.item:
            return {stream.media_type: {"x-item-schema": self.of(stream.item)}}
        return {stream.media_type: {"schema": {**_TEXT, "format": "binary"}}}


def _parameters(route: Route, schemas: _Schemas) -> list[_Json]:
    found: list[_Json] = [
        {"name": name, "in": "path", "required": True, "schema": {**_TEXT, "minLength": 1}}
        for name in _PATH_PARAMETER.findall(route.path)
    ]
    found += [{"name": name, "in": "query", "schema": schemas.of(kind)} for name, kind in route.query.items()]
    if route.method != "GET":
        about = "A change that is repeated under one key happens once."
        found.append({"name": IDEMPOTENCY_HEADER, "in": "header", "schema": _TEXT, "description": about})
    return found


def _operation(route: Route, schemas: _Schemas) -> _Json:
    success: _Json = {"description": "Done"}
    if has_content := route.answer or route.sends:
        success["content"] = schemas.content(route.answer, route.sends)
    if route.method == "GET":
        about = "Set, with the reason, if the answer may be out of date."
        success["headers"] = {STALE_HEADER: {"schema": _TEXT, "description": about}}
    operation: _Json = {
        "operationId": "_".join([route.method.lower(), *re.findall(r"\w+", route.path)]),
        "summary": route.summary,
        "tags": [route.path.split("/")[1]],
        "parameters": _parameters(route, schemas),
        "responses": {
            str(route.status if has_content else 204): success,
            "default": {"description": "The cause and the remedy", "content": schemas.content(Problem)},
        },
    }
    if route.body or route.takes:
        operation["requestBody"] = {"content": schemas.content(route.body, route.takes)}
    return operation


def describe(routes: Sequence[Route]) -> _Json:
    schemas = _Schemas(routes)
    paths: dict[str, _Json] = {}
    for route in routes:
        path = _PATH_PARAMETER.sub(r"{\1}", route.path)
        paths.setdefault(path, {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "Ignite", "version": version("ignite-swarm")},
        "servers": [{"url": PREFIX}],
        "paths": paths,
        "components": {"schemas": schemas.components},
    }


def with_description(routes: Sequence[Route]) -> list[Route]:
    description = functools.cache(lambda: describe(everything))

    async def show(_request: web.Request) -> _Json:
        return description()

    everything = [*routes, get("/openapi.json", show, "This description")]
    return everything
