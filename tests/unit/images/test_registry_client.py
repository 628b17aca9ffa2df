"""The registry client, against servers that misbehave on purpose."""

import asyncio
import contextlib
import email.utils
import json
import os
import time

import pytest
from aiohttp import web
from hypothesis import given
from hypothesis import strategies as st
from yarl import URL

from agent.config import RegistryConfig
from agent.images import limits, oci
from agent.images.registry import auth, transport
from agent.images.registry.access import Registries
from agent.images.registry.proxies import proxy_for
from agent.images.transfers import download, resolve, unreported, upload
from swarm.api.images import Credentials
from swarm.errors import HostError, InvalidInput, NotFound, Unavailable
from swarm.references import Location
from tests.unit.images.archives import OCI, SampleImage, blob_name, file, to_json
from tests.unit.images.registries import BASIC, PASSWORD, USER, ScriptedRegistry, http_server

IMAGE = SampleImage([[file("big", os.urandom(300_000))]])
LOGIN = Credentials(username=USER, password=PASSWORD)


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(transport, "FIRST_PAUSE", 0.001)


def filled_registry():
    registry = ScriptedRegistry()
    registry.tags["1"] = registry.image(IMAGE)
    return registry


async def pull_from(registries, host, store, version="1", credentials=LOGIN, variant=""):
    async with registries.repository(Location(host, "app", version), credentials) as repository:
        remote = await resolve(repository, version, variant)
        await download(repository, remote, store, unreported)
    assert all([await store.verify(blob) for blob in (remote.descriptor.blob, *remote.manifest.blobs)])
    return remote


@pytest.fixture
async def registry(store):
    registry = filled_registry()
    async with http_server(registry.handle) as host:
        registry.host, registry.access = host, Registries({host: RegistryConfig(plain_http=True)})
        registry.pull = lambda *version, **more: pull_from(registry.access, host, store, *version, **more)
        yield registry


def is_for_layer(registry, request):
    return len(registry.content_for(request) or b"") > 100_000


def challenge(text):
    return web.Response(status=401, headers={"WWW-Authenticate": text})


def platform(architecture, variant=None):
    return {"os": "linux", "architecture": architecture, "variant": variant}


@pytest.mark.parametrize("index_type", oci.INDEX_TYPES)
@pytest.mark.parametrize(("wanted", "chosen"), [("", None), ("v2", None), ("v3", "v3"), ("v4", "v3")])
async def test_the_platform_is_chosen_from_an_index(registry, index_type, wanted, chosen):
    kinds = [("arm64", "v8"), ("amd64", "v3"), ("unknown", None), ("amd64", None)]
    entries = {
        kind: registry.image(SampleImage([], run={"Cmd": [str(kind)]}), platform=platform(*kind))
        for kind in kinds
    }
    index = registry.tags["all"] = registry.blob(index_type, to_json({"manifests": list(entries.values())}))
    remote = await registry.pull("all", variant=wanted)
    assert (remote.digest, remote.descriptor.digest) == (index["digest"], entries["amd64", chosen]["digest"])


def manifest_with(registry, **changes):
    manifest = json.loads(registry.files[blob_name(registry.tags["1"]["digest"])])
    return registry.blob(oci.MANIFEST, to_json({**manifest, **changes}))


def layer(digest="sha256:" + "0" * 64, size=1):
    return {"mediaType": oci.LAYER, "digest": digest, "size": size}


def nested(registry):
    entry = registry.tags["1"]
    for _ in range(limits.INDEX_DEPTH + 1):
        entry = registry.index(entry)
    return entry


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda r: r.index(r.image(IMAGE, platform=platform("arm64"))), "built for 'linux/arm64'"),
        (lambda r: r.image(SampleImage(IMAGE.layers, overrides={"architecture": "s390x"})), "linux/s390x"),
        (lambda r: manifest_with(r, schemaVersion=1), "first format"),
        (lambda r: manifest_with(r, config=r.blob("application/x-chart", b"{}")), "not an image"),
        (lambda r: manifest_with(r, layers=[layer("sha256:../../x")]), "names the blob"),
        (lambda r: manifest_with(r, layers=[layer()] * (limits.LAYERS + 1)), "257 layers"),
        (lambda r: manifest_with(r, layers=[layer(size=limits.UNPACKED_BYTES + 1)]), "128 GiB"),
        (lambda r: r.blob(f"{OCI}.manifest.v1+json", b"<html>"), "malformed"),
        (lambda r: r.blob(f"{OCI}.manifest.v1+json", bytes(limits.JSON_BYTES + 1)), "more than 16,777,216"),
        (nested, "nests more than"),
    ],
)
async def test_what_cannot_run_is_refused_before_any_layer_is_fetched(registry, build, complaint):
    registry.tags["bad"] = build(registry)
    with pytest.raises(InvalidInput, match=complaint):
        await registry.pull("bad")
    assert len([request for request in registry.seen if "/blobs/" in request.path]) <= 1


async def test_content_must_match_its_digest(registry, store):
    with pytest.raises(NotFound, match="does not have app:2"):
        await registry.pull("2")
    name = max(registry.files, key=lambda name: len(registry.files[name]))
    registry.files[name] = registry.files[name][:-1] + b"?"
    with pytest.raises(Unavailable, match="damaged"):
        await registry.pull()
    assert not store.has("sha256:" + name.rpartition("/")[2])
    registry.files[blob_name(registry.tags["1"]["digest"])] += b" "
    with pytest.raises(Unavailable, match="does not match its digest"):
        await registry.pull(registry.tags["1"]["digest"])


async def test_passing_failures_are_retried_after_growing_pauses(registry, monkeypatch):
    failures = [web.Response(status=status) for status in (500, 502, 503)]
    failures.append(web.Response(status=429, headers={"Retry-After": "7"}))
    pauses, sleep = [], asyncio.sleep
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: pauses.append(seconds) or sleep(0))

    async def fail(request):
        return failures.pop(0) if failures else None

    registry.interfere = fail
    await registry.pull()
    assert pauses[0] < pauses[1] < pauses[2] < pauses[3] == 7


@pytest.mark.parametrize(
    ("status", "headers", "attempts", "complaint"),
    [(503, {}, transport.ATTEMPTS, "is failing"), (429, {"Retry-After": "21600"}, 1, "limits the rate")],
)
async def test_retries_end(registry, status, headers, attempts, complaint):
    async def fail(request):
        return web.json_response({"errors": [{"message": "go\naway\x1b"}]}, status=status, headers=headers)

    registry.interfere = fail
    with pytest.raises(Unavailable, match=complaint) as raised:
        await registry.pull()
    assert len(registry.seen) == attempts and str(raised.value).isprintable()


@pytest.mark.parametrize("honours_range", [True, False])
async def test_a_broken_download_goes_on_where_it_stopped(registry, honours_range):
    starts = []

    async def break_off(request):
        if not is_for_layer(registry, request):
            return None
        starts.append(request.http_range.start or 0)
        content, start = registry.content_for(request), starts[-1] if honours_range else 0
        response = web.StreamResponse(status=206 if start else 200)
        await response.prepare(request)
        await response.write(content[start : starts[-1] + 30_000])
        await asyncio.sleep(0.005)  # aiohttp drops what it has buffered when the connection breaks
        request.transport.close()
        return response

    registry.interfere = break_off
    await registry.pull()
    assert starts == sorted(starts) and len(set(starts)) > transport.ATTEMPTS


async def test_a_download_that_never_gets_anywhere_ends(registry):
    async def nothing(request):
        return web.Response() if is_for_layer(registry, request) else None

    registry.interfere = nothing
    with pytest.raises(Unavailable, match="keeps breaking off"):
        await registry.pull()


@pytest.mark.parametrize("storage_challenges", [False, True])
async def test_credentials_do_not_follow_a_redirect_to_another_server(registry, storage_challenges):
    storage = filled_registry()
    async with http_server(storage.handle) as elsewhere:

        async def redirect(request):
            if request.headers.get("Authorization") != BASIC:
                return challenge('Basic realm="x"')
            if "/blobs/" in request.path:
                host = elsewhere if "hop" in request.query else registry.host
                return web.Response(status=307, headers={"Location": f"//{host}{request.path}?hop=a%2Fb%7E"})
            return None

        async def demand(request):
            return challenge(f'Bearer realm="http://{elsewhere}/token"') if storage_challenges else None

        registry.interfere, storage.interfere = redirect, demand
        with pytest.raises(InvalidInput, match="denies") if storage_challenges else contextlib.nullcontext():
            await registry.pull()
    assert storage.seen
    for request in storage.seen:
        assert "Authorization" not in request.headers and request.raw_path.endswith("?hop=a%2Fb%7E")


async def test_an_identity_token_does_not_follow_a_redirect(registry):
    other = ScriptedRegistry()
    async with http_server(other.handle) as elsewhere:

        async def redirect(request):
            if request.path == "/token":
                return web.Response(status=307, headers={"Location": f"http://{elsewhere}/token"})
            return challenge(f'Bearer realm="http://{registry.host}/token"')

        registry.interfere = redirect
        with pytest.raises(Unavailable, match="redirects a login"):
            await registry.pull(credentials=Credentials(identity_token="secret"))
    assert other.seen == []


async def test_redirects_end(registry):
    async def circle(request):
        return web.Response(status=302, headers={"Location": request.path})

    registry.interfere = circle
    with pytest.raises(Unavailable, match="redirects more than"):
        await registry.pull()


@pytest.mark.parametrize("host", ["a..test", "a" * 64 + ".test"])
def test_an_address_with_an_impossible_host_is_refused(host):
    base = URL("https://registry.test")
    with pytest.raises(Unavailable, match="not valid"):
        transport.Transport(None, "registry.test", base, None).resolve(base, f"https://{host}/")


@pytest.mark.parametrize("header", ["Location", "WWW-Authenticate"])
async def test_https_never_leads_to_plain_http(registry, certificate, store, header):
    async def point_away(request):
        url = f"http://{registry.host}/"
        return (
            web.Response(status=307, headers={header: url})
            if header == "Location"
            else challenge(f'Bearer realm="{url}"')
        )

    async with http_server(point_away, certificate) as host:
        with pytest.raises(Unavailable, match="not HTTPS"):
            await pull_from(Registries({host: RegistryConfig(ca_file=certificate.path)}), host, store)
    assert registry.seen == []


async def test_a_private_ca_and_plain_http_need_the_configuration(registry, certificate, store, tmp_path):
    with pytest.raises(Unavailable, match="set plain_http = true"):
        await pull_from(Registries({}), registry.host, store)
    async with http_server(registry.handle, certificate) as host:
        with pytest.raises(Unavailable, match=r"not trusted \(self.signed certificate\); set ca_file"):
            await pull_from(Registries({}), host, store)
        with pytest.raises(HostError, match="No such file"):
            await pull_from(Registries({host: RegistryConfig(ca_file=tmp_path / "none")}), host, store)
        assert registry.seen == []
        await pull_from(Registries({host: RegistryConfig(ca_file=certificate.path)}), host, store)
    with pytest.raises(Unavailable, match="connection refused"):
        await pull_from(Registries({}), host, store)


async def test_a_token_is_kept_for_its_owner_until_it_is_refused(registry):
    valid, asked = [], []

    async def guard(request):
        if request.path == "/token":
            asked.append((request.query["scope"], request.headers.get("Authorization")))
            valid.append(f"Bearer t{len(asked)}")
            return web.json_response({"token": f"t{len(asked)}"})
        if request.headers.get("Authorization") not in valid:
            return challenge(f'Basic realm="x", Bearer realm="http://{registry.host}/token",service="a,b"')
        return None

    registry.interfere, scope = guard, "repository:app:pull"
    await registry.pull()
    await registry.pull()
    assert asked == [(scope, BASIC)]
    await registry.pull(credentials=Credentials())
    valid[:] = ["Bearer given"]
    await registry.pull()
    await registry.pull(credentials=Credentials(registry_token="given"))
    assert asked == [(scope, BASIC), (scope, None), (scope, BASIC)]


def test_tokens_expire_and_are_bounded():
    cache = auth.TokenCache()
    for number in range(auth.TOKENS_KEPT + 1):
        cache.put(b"%d" % number, "token", 60)
    assert (cache.get(b"0"), cache.get(b"1")) == ("", "token")
    cache.put(b"1", "token", 0)
    assert cache.get(b"1") == ""


async def test_an_upload_that_the_registry_has_lost_begins_again(registry, store):
    remote, answers, received = await registry.pull(), [201, 503, 404, 201, 201], []

    async def accept(request):
        if request.method == "POST":
            return web.Response(status=202, headers={"Location": "/upload?state=a%3D"})
        if request.method == "PUT":
            received.append(len(await request.read()))
            assert "manifests" in request.path or request.raw_path.startswith(
                "/upload?state=a%3D&digest=sha256:"
            )
            return web.Response(status=answers.pop(0))
        return web.Response(status=404)

    registry.interfere = accept
    async with registry.access.repository(Location(registry.host, "app", "1"), LOGIN) as repository:
        await upload(repository, remote.descriptor, "1", store, unreported)
    config, big = (blob.size for blob in remote.manifest.blobs)
    assert received == [config, big, big, big, remote.descriptor.size]


async def test_requests_go_through_the_proxy(registry, store, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", f"{USER}:secret@{registry.host}")
    monkeypatch.setenv("HTTPS_PROXY", f"{USER}:secret@{registry.host}")
    await pull_from(Registries({"own.test": RegistryConfig(plain_http=True)}), "own.test", store)
    assert {(request.host, "Proxy-Authorization" in request.headers) for request in registry.seen} == {
        ("own.test", True)
    }
    with pytest.raises(Unavailable, match="through the proxy") as raised:
        await pull_from(Registries({}), "own.test", store)
    assert registry.seen[-1].method == "CONNECT" and "secret" not in str(raised.value)


@pytest.mark.parametrize(
    ("host", "exceptions", "is_direct"),
    [
        ("a.test", "", False),
        ("localhost", "", True),
        ("127.0.0.2", "", True),
        ("a.test", "*", True),
        ("r.a.test", "b.test, A.test", True),
        ("ba.test", "a.test", False),
        ("a.test", ".a.test", False),
        ("r.a.test", "*.a.test", True),
        ("a.test:5000", "a.test:5000", True),
        ("a.test:5000", "a.test:443", False),
        ("10.1.2.3", "10.0.0.0/8", True),
    ],
)
def test_no_proxy_follows_dockers_rules(host, exceptions, is_direct):
    environment = {"https_proxy": "proxy.test:3128", "NO_PROXY": exceptions}
    assert (proxy_for(URL(f"https://{host}"), environment) is None) == is_direct


def test_retry_after_may_be_a_date():
    assert 100 < transport.retry_after(email.utils.formatdate(time.time() + 1000, usegmt=True)) <= 1000


@given(
    st.text(),
    st.dictionaries(st.from_regex("[a-z]+", fullmatch=True), st.text(st.characters(exclude_characters="\n"))),
)
def test_any_header_is_read_without_a_crash(garbage, parameters):
    auth.parse_challenges([garbage])
    transport.retry_after(garbage)
    quoted = (
        name + '="' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
        for name, value in parameters.items()
    )
    assert auth.parse_challenges([f"Bearer {', '.join(quoted)}"]) == {"bearer": parameters}
