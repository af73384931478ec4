"""An HTTP/3 client on aioquic, which shares no code with the server.

quic_client.py PORT NAME CA fetch       prints the status and SHA-256 of each path on standard input
quic_client.py PORT NAME CA early N     prints, N times, whether 0-RTT was accepted for a new ticket and for its reuse
"""

import asyncio
import sys

from aioquic.asyncio import connect
from aioquic.quic.configuration import QuicConfiguration
from h3_client import Client

PORT, NAME, AUTHORITY_FILE, MODE = sys.argv[1:5]


def open_client(ticket=None, keep_ticket=None):
    configuration = QuicConfiguration(alpn_protocols=["h3"], server_name=NAME, session_ticket=ticket)
    configuration.load_verify_locations(AUTHORITY_FILE)
    return connect(
        "127.0.0.1",
        int(PORT),
        configuration=configuration,
        create_protocol=Client,
        session_ticket_handler=keep_ticket,
        wait_connected=ticket is None,
    )


async def fetch():
    async with open_client() as client:
        for path in sys.stdin.read().splitlines():
            print(await client.get(path))


async def early_data_accepted(ticket):
    async with open_client(ticket) as client:
        assert (await client.get("/")).startswith("200 ")
        return client._quic.tls.early_data_accepted


async def early():
    for _ in range(int(sys.argv[5])):
        tickets = []
        async with open_client(keep_ticket=tickets.append) as client:
            while not tickets:
                await client.get("/")
        print(await early_data_accepted(tickets[0]), await early_data_accepted(tickets[0]))


asyncio.run({"fetch": fetch, "early": early}[MODE]())
