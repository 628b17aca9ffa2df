"""A stand-in for a guest's init, whose answers a test writes."""

import asyncio
import contextlib

from agent.guest import Guest
from agent.guest.wire import FrameDecoder, Kind, Tag, encode_fields, encode_frame
from swarm.host.sockets import short_socket_path


def answer(request, *fields, kind=Kind.DONE):
    return encode_frame(kind, encode_fields([(Tag.REQUEST, request.number(Tag.REQUEST)), *fields]))


UNASKED = encode_frame(Kind.DONE, encode_fields([(Tag.REQUEST, 1), (Tag.BOOTED, 1)]))


@contextlib.asynccontextmanager
async def scripted_guest(directory, respond, level=0):
    async def serve(reader, writer):
        decoder = FrameDecoder()
        with contextlib.closing(writer), contextlib.suppress(OSError):
            writer.write(b"half a frame" + UNASKED)
            while chunk := await reader.read(65536):
                for request in decoder.feed(chunk):
                    is_greeting = request.kind == Kind.HELLO
                    writer.write(answer(request, (Tag.LEVEL, level)) if is_greeting else respond(request))

    with short_socket_path(directory / "guest.sock") as address:
        server = await asyncio.start_unix_server(serve, address)
    async with server:
        with contextlib.closing(await Guest.connect(directory / "guest.sock", 30)) as guest:
            yield guest
