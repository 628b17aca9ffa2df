"""Servers for the tests to pull from: Debian's docker-registry, a token server, and a scripted registry."""

import base64
import contextlib
import json
import re
import ssl
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

from aiohttp import web

from tests.harness.waiting import eventually
from tests.unit.images.archives import OciLayout, blob_name

USER, PASSWORD, REFRESH_TOKEN = "user", "pä:ss word", "a-refresh-token"
BASIC = "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
HTPASSWD = "$2b$04$ajVZ8L.L8WA6vomDEBCxTOM5pwT/X2/A7FjI/eLbH1TZ8Fq8nk3ya"  # PASSWORD, by bcrypt


class Certificate(NamedTuple):
    """Its own CA, for one address."""

    path: str
    key: str

    @classmethod
    def create(cls, directory, address="127.0.0.1"):
        made = cls(str(directory / "cert.pem"), str(directory / "key.pem"))
        request = f"req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:{address}"
        subprocess.run(
            ["openssl", *request.split(), "-out", made.path, "-keyout", made.key],
            check=True,
            capture_output=True,
        )
        return made

    def server_context(self):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.path, self.key)
        return context


class DockerRegistry(NamedTuple):
    host: str
    log: Path

    def requests(self):
        return re.findall(r'"([A-Z]+ /v2/[^ ?]*)', self.log.read_text())


@contextlib.contextmanager
def docker_registry(directory, address="127.0.0.1", certificate=None, auth=None, inside=()):
    directory.mkdir()
    http = {"addr": f"{address}:0"}
    if certificate:
        http["tls"] = {"certificate": certificate.path, "key": certificate.key}
    config = {"version": "0.1", "storage": {"filesystem": {"rootdirectory": str(directory)}}, "http": http}
    (directory / "config.yml").write_text(json.dumps({**config, **({"auth": auth} if auth else {})}))
    log, command = directory / "log", [*inside, "docker-registry", "serve", directory / "config.yml"]
    with log.open("wb") as output, subprocess.Popen(command, stdout=output, stderr=output) as process:
        try:
            listening = eventually(lambda: re.search(r"listening on ([0-9.:]+)", log.read_text()), timeout=30)
            yield DockerRegistry(listening[1], log)
        finally:
            process.kill()


def skopeo(*words):
    return subprocess.check_output(["skopeo", "--insecure-policy", *words], timeout=60)


def password_auth(directory):
    (directory / "htpasswd").write_text(f"{USER}:{HTPASSWD}\n")
    return {"htpasswd": {"realm": "test", "path": str(directory / "htpasswd")}}


@contextlib.asynccontextmanager
async def http_server(handler, certificate=None):
    """Yields its host and port."""
    runner = web.ServerRunner(web.Server(handler), shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(
            runner, "127.0.0.1", 0, ssl_context=certificate and certificate.server_context()
        ).start()
        yield f"127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


class TokenServer:
    """Lets USER do everything, and anyone pull from public/."""

    def __init__(self, certificate):
        self.certificate = certificate
        self.granted = []

    def auth(self, host):
        names = {"service": "registry", "issuer": "tokens"}
        return {"token": {"realm": f"https://{host}/token", "rootcertbundle": self.certificate.path, **names}}

    async def handle(self, request):
        fields = await request.post() if request.method == "POST" else request.query
        proof = fields.get("refresh_token") or request.headers.get("Authorization")
        if proof not in (None, BASIC, REFRESH_TOKEN):
            return web.json_response({"errors": [{"message": "wrong password"}]}, status=401)
        access = []
        if "scope" in fields:
            kind, name, actions = fields["scope"].split(":")
            allowed = actions.split(",") if proof else ["pull"] * name.startswith("public/")
            access = [{"type": kind, "name": name, "actions": allowed}]
        self.granted.append(fields.get("scope"))
        token = self.sign(
            {"iss": "tokens", "aud": fields["service"], "exp": int(time.time()) + 300, "access": access}
        )
        return web.json_response(
            {"access_token" if request.method == "POST" else "token": token, "expires_in": 300}
        )

    def sign(self, claims):
        def encode(data):
            return base64.urlsafe_b64encode(data).rstrip(b"=")

        chain = [base64.b64encode(ssl.PEM_cert_to_DER_cert(Path(self.certificate.path).read_text())).decode()]
        body = b".".join(
            encode(json.dumps(part).encode()) for part in ({"alg": "RS256", "x5c": chain}, claims)
        )
        signature = subprocess.check_output(
            ["openssl", "dgst", "-sha256", "-sign", self.certificate.key], input=body
        )
        return (body + b"." + encode(signature)).decode()


class ScriptedRegistry(OciLayout):
    """Serves what is put into it. `interfere` may answer a request in its place."""

    def __init__(self):
        super().__init__()
        self.tags = {}
        self.seen = []
        self.interfere = None

    async def handle(self, request):
        self.seen.append(request)
        if self.interfere and (response := await self.interfere(request)) is not None:
            return response
        content = self.content_for(request)
        if content is None:
            return web.Response(status=404)
        start = request.http_range.start or 0
        return web.Response(body=content[start:], status=206 if start else 200)

    def content_for(self, request):
        version = request.path.rpartition("/")[2]
        return self.files.get(blob_name(self.tags[version]["digest"] if version in self.tags else version))
