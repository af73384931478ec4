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


def trusting():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


async def over_tcp(version):
    """Each asks for all of a large file, stalls until all have, and then reads the first 256 KiB."""
    context, url = trusting(), f"https://{ADDRESS}/large"
    async with contextlib.AsyncExitStack() as stack:
        responses = []
        for _ in range(COUNT):
            client = httpx.AsyncClient(verify=context, http2=version == "HTTP/2", timeout=PATIENCE, trust_env=False)
            await stack.enter_async_context(client)
            responses.append(await client.send(client.build_request("GET", url), stream=True))
        assert all((response.status_code, response.http_version) == (200, version) for response in responses)

        async def read(chunks):
            assert await anext(chunks) == bytes(256 * 1024)

        bodies = [response.aiter_raw(256 * 1024) for response in responses]
        await asyncio.gather(*map(read, bodies))


async def over_quic():
    configuration = QuicConfiguration(
        alpn_protocols=["h3"], server_name="localhost", verify_mode=ssl.CERT_NONE, idle_timeout=PATIENCE
    )
    async with contextlib.AsyncExitStack() as stack:
        clients = []
        for _ in range(COUNT):
            connection = connect(ADDRESS, 443, configuration=configuration, create_protocol=Client)
            clients.append(await stack.enter_async_context(connection))
            assert (await clients[-1].get("/")).startswith("200 ")
        answers = await asyncio.gather(*(client.get("/large", PATIENCE, range="bytes=0-65535") for client in clients))
        assert set(answers) == {f"206 {hashlib.sha256(bytes(65536)).hexdigest()}"}
        for client in clients:
            client.close()


async def main():
    await over_tcp("HTTP/1.1")
    await over_tcp("HTTP/2")
    await over_quic()


most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
asyncio.run(main())
