"""Requests over one aioquic connection."""

import asyncio
import hashlib

from aioquic.asyncio import QuicConnectionProtocol
from aioquic.h3.connection import H3Connection
from aioquic.h3.events import DataReceived, HeadersReceived


class Client(QuicConnectionProtocol):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.http = H3Connection(self._quic)
        self.responses = {}

    async def get(self, path, patience=30, **headers):
        stream = self._quic.get_next_available_stream_id()
        name = self._quic.configuration.server_name
        fields = {":method": "GET", ":scheme": "https", ":authority": name, ":path": path, **headers}
        self.http.send_headers(stream, [(k.encode(), v.encode()) for k, v in fields.items()], end_stream=True)
        response = self.responses[stream] = {"hash": hashlib.sha256(), "done": asyncio.Event()}
        self.transmit()
        await asyncio.wait_for(response["done"].wait(), patience)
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
