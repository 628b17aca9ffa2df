"""Manifests and blobs of one repository."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable

import aiohttp
from yarl import URL

from agent.images import limits, oci
from agent.images.hashing import hash_bytes
from agent.images.registry import transport
from agent.images.registry.auth import Session
from agent.images.registry.refusals import refusal
from swarm.errors import Unavailable
from swarm.images import Blob
from swarm.references import is_digest

_ACCEPTED = {"Accept": ", ".join((*oci.INDEX_TYPES, *oci.MANIFEST_TYPES))}


class Repository:
    def __init__(self, session: Session, path: str) -> None:
        self.path = path
        self._session = session
        self._registry = session.transport.registry

    def _url(self, tail: str) -> URL:
        return self._session.transport.base.with_path(f"/v2/{self.path}/{tail}")

    async def _check(self, response: aiohttp.ClientResponse, subject: str) -> None:
        if not 200 <= response.status < 300:
            raise await refusal(response, self._registry, subject)

    async def get_manifest(self, version: str) -> tuple[Blob, bytes]:
        """A manifest or an index, by tag or by digest."""
        response = await self._session.send("GET", self._url(f"manifests/{version}"), _ACCEPTED)
        await self._check(response, f"{self.path}{'@' if is_digest(version) else ':'}{version}")
        content = await transport.read_whole(response, limits.JSON_BYTES)
        blob = hash_bytes(content)
        if is_digest(version) and blob.digest != version:
            raise Unavailable(f"{self._registry} sent a manifest that does not match its digest; try again")
        return blob, content

    async def put_manifest(self, tag: str, media_type: str, content: bytes) -> None:
        url, headers = self._url(f"manifests/{tag}"), {"Content-Type": media_type}
        async with await self._session.send("PUT", url, headers, content) as response:
            await self._check(response, f"{self.path}:{tag}")

    async def read_blob(self, blob: Blob) -> AsyncGenerator[bytes, None]:
        """Goes on from where a connection broke. The caller checks the digest."""
        position = failures = 0
        while True:
            before, headers = position, {"Range": f"bytes={position}-"} if position else {}
            async with await self._session.send(
                "GET", self._url(f"blobs/{blob.digest}"), headers
            ) as response:
                await self._check(response, f"{self.path}@{blob.digest}")
                repeated = 0 if response.status == 206 else position  # a server may ignore the range
                try:
                    async for part in response.content.iter_any():
                        fresh, repeated = part[repeated:], max(0, repeated - len(part))
                        position += len(fresh)
                        yield fresh
                except transport.INTERRUPTIONS:
                    pass
            if position >= blob.size:
                return
            failures = 1 if position > before else failures + 1
            if failures == transport.ATTEMPTS:
                raise Unavailable(f"the download from {self._registry} keeps breaking off; try again later")
            await asyncio.sleep(transport.back_off(failures))

    async def has_blob(self, blob: Blob) -> bool:
        async with await self._session.send("HEAD", self._url(f"blobs/{blob.digest}")) as response:
            return response.status == 200

    async def put_blob(self, blob: Blob, content: Callable[[], AsyncIterator[bytes]]) -> None:
        """An upload that breaks off begins again, since a registry may have dropped what it had of it."""
        for attempt in range(1, limits.UPLOAD_ATTEMPTS + 1):
            async with await self._session.send("POST", self._url("blobs/uploads/")) as response:
                await self._check(response, self.path)
                url = self._session.transport.resolve(response.url, response.headers.get("Location", ""))
            url = URL(f"{url}{'&' if url.raw_query_string else '?'}digest={blob.digest}", encoded=True)
            headers = {"Content-Type": "application/octet-stream", "Content-Length": str(blob.size)}
            async with await self._session.send("PUT", url, headers, content) as response:
                if response.status not in (400, 404, 416) or attempt == limits.UPLOAD_ATTEMPTS:
                    await self._check(response, self.path)
                    return
