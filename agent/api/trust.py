"""Routes about signatures. No private key ever comes here."""

from aiohttp import web

from agent.api.exchange import refresh_if_possible, request_id
from agent.api.routing import Route, post
from agent.images.peers import ImageFetcher
from agent.images.trust import Trust
from swarm.api.images import SignRequest, Verified, VerifyRequest
from swarm.commands.images import SignImage
from swarm.errors import InvalidInput
from swarm.lookup import find_image
from swarm.signing import is_valid, parse_public_key
from swarm.store import Store


class TrustRoutes:
    def __init__(self, store: Store, fetcher: ImageFetcher, trusted_keys: tuple[str, ...]) -> None:
        self._store = store
        self._fetcher = fetcher
        self._trusted_keys = trusted_keys

    def routes(self) -> list[Route]:
        return [
            post("/images/sign", self._sign, "Add a signature to an image"),
            post("/images/verify", self._verify, "Check an image against its signatures"),
        ]

    async def _sign(self, request: web.Request, body: SignRequest) -> None:
        await self._store.refresh()
        image = find_image(self._store.state, body.image).image
        if not is_valid(body.signature, image.id):
            raise InvalidInput(f"the signature is not one of {body.image[:200]} as it is now; sign it again")
        await self._store.write(SignImage(digest=image.digest, signature=body.signature), request_id(request))

    async def _verify(self, request: web.Request, body: VerifyRequest) -> Verified:
        for key in body.keys:
            parse_public_key(key)
        keys = {*body.keys, *(self._trusted_keys if body.trusted_keys_too else ())}
        await refresh_if_possible(request, self._store)
        stored = find_image(self._store.state, body.image)
        if not keys:
            raise InvalidInput("there is no key to check with; give --key, or set security.trusted_keys")
        signatures = await self._fetcher.authenticate(stored, Trust(keys))
        return Verified(stored.image.id, sorted({signature.key for signature in signatures}))
