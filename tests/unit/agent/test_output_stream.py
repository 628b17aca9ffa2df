import asyncio

from agent.api.exchange import output_stream
from agent.api.routing import OUTPUT, get
from agent.api.server import serving
from swarm.host.sockets import short_socket_path


async def test_a_write_that_is_interrupted_while_the_client_stalls_spoils_no_later_one(tmp_path):
    has_written = asyncio.Event()

    async def handle(request):
        async with output_stream(request) as stream:
            for letter in (b"\xf1", b"\xf2"):
                writing = asyncio.create_task(stream.write([(1, letter * (4 << 20))]))
                is_waiting = not (await asyncio.wait([writing], timeout=0.1))[0]
                waited.append(is_waiting)
                writing.cancel()
            has_written.set()
        return stream.response

    waited = []
    async with serving(tmp_path / "api", [get("/log", handle, "A log", sends=OUTPUT)], []):
        with short_socket_path(tmp_path / "api") as address:
            reader, writer = await asyncio.open_unix_connection(address)
        writer.write(b"GET /api/v1/log HTTP/1.0\r\n\r\n")
        await has_written.wait()
        answer = await reader.read()
        writer.close()
    assert waited == [True, True]
    assert (answer.count(b"\xf1"), answer.count(b"\xf2")) == (4 << 20, 4 << 20)
    assert b'"error":null' in answer[-100:]
