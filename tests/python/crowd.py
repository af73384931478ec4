"""The clients of tests/guest/small: on each protocol in turn, 1,000 connections that all download at once.

crowd.py ADDRESS
"""

import asyncio
import contextlib
import hashlib
import resource
import ssl
import sys

import httpx
from aioquic.asyncio import connect
from aioquic.quic.configuration import QuicConfiguration
from h3_client import Client

ADDRESS = sys.argv[1]
COUNT = 1000
PATIENCE = 600
PIECE = 256 * 1024


def trusting():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


class Crowd:
    def __init__(self):
        self.door = asyncio.Semaphore(4)
        self.connected, self.answered = asyncio.Barrier(COUNT), asyncio.Barrier(COUNT)


async def await_the_rest(barrier, keep_alive):
    """An emulated machine takes longer over the crowd than the server's timeouts allow a silent client."""
    arrival = asyncio.ensure_future(barrier.wait())
    while not (await asyncio.wait([arrival], timeout=30))[0]:
        await keep_alive()


async def over_tcp(crowd, context, version):
    """It asks for a large file, stalls until all have, and then reads some more of it."""
    limits = httpx.Limits(keepalive_expiry=None)
    options = {"base_url": f"https://{ADDRESS}", "timeout": PATIENCE, "limits": limits, "trust_env": False}
    async with httpx.AsyncClient(verify=context, http2=version == "HTTP/2", **options) as client:
        async with crowd.door:
            await client.get("/")
        await await_the_rest(crowd.connected, lambda: client.get("/"))
        async with client.stream("GET", "/large") as response:
            assert (response.status_code, response.http_version) == (200, version)
            pieces = response.aiter_raw(PIECE)
            await await_the_rest(crowd.answered, lambda: anext(pieces))
            assert await anext(pieces) == bytes(PIECE)


async def over_quic(crowd):
    configuration = QuicConfiguration(
        alpn_protocols=["h3"], server_name="localhost", verify_mode=ssl.CERT_NONE, idle_timeout=PATIENCE
    )
    async with contextlib.AsyncExitStack() as stack:
        async with crowd.door:
            connection = connect(ADDRESS, 443, configuration=configuration, create_protocol=Client)
            client = await stack.enter_async_context(connection)
            await client.get("/", PATIENCE)
        await await_the_rest(crowd.connected, lambda: client.get("/", PATIENCE))
        answer = await client.get("/large", PATIENCE, range=f"bytes=0-{PIECE // 4 - 1}")
        assert answer == f"206 {hashlib.sha256(bytes(PIECE // 4)).hexdigest()}"


async def main():
    context = trusting()
    for visitor, *arguments in [(over_tcp, context, "HTTP/1.1"), (over_tcp, context, "HTTP/2"), (over_quic,)]:
        crowd = Crowd()
        await asyncio.gather(*(visitor(crowd, *arguments) for _ in range(COUNT)))
        print(f"{COUNT} served {visitor.__name__}", *arguments[1:], flush=True)


most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
asyncio.run(main())
