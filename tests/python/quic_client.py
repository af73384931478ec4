"""An HTTP/3 client on aioquic, which shares no code with the server.

quic_client.py PORT NAME CA fetch       prints the status and SHA-256 of each path on standard input
quic_client.py PORT NAME CA early N     prints, N times, whether 0-RTT was accepted for a new ticket and for its reuse
"""

import asyncio
import hashlib
import sys

from aioquic.asyncio import QuicConnectionProtocol, connect
from aioquic.h3.connection import H3Connection
from aioquic.h3.events import DataReceived, HeadersReceived
from aioquic.quic.configuration import QuicConfiguration

PORT, NAME, AUTHORITY_FILE, MODE = sys.argv[1:5]


class Client(QuicConnectionProtocol):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.http = H3Connection(self._quic)
        self.responses = {}

    async def get(self, path):
        stream = self._quic.get_next_available_stream_id()
        fields = {":method": "GET", ":scheme": "https", ":authority": NAME, ":path": path}
        self.http.send_headers(stream, [(k.encode(), v.encode()) for k, v in fields.items()], end_stream=True)
        response = self.responses[stream] = {"hash": hashlib.sha256(), "done": asyncio.Event()}
        self.transmit()
        await asyncio.wait_for(response["done"].wait(), 30)
        return f"{response['status']} {response['hash'].hexdigest()}"

    def quic_event_received(self, event):
        for part in self.http.handle_event(event):
            response = self.responses[part.stream_id]
            if isinstance(part, HeadersReceived):
                response["status"] = dict(part.headers)[b":status"].decode()
            if isinstance(part, DataReceived):
                response["hash"].update(part.data)
            if part.stream_ended:
                response["done"].set()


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
