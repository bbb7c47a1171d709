"""Sends each line of stdin on a WebSocket, and prints each answer and then the close code."""

import sys

from websockets.sync.client import connect

with connect(sys.argv[1], proxy=None) as socket:
    for line in sys.stdin:
        assert socket.ping().wait(60)
        socket.send(line.strip())
        print(socket.recv(60), flush=True)
print(socket.close_code, flush=True)
