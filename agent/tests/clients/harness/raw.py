"""A light client for tests that make many calls, or calls that no SDK would."""

import http.client
import json
import socket
from urllib.parse import urlsplit


class Raw(http.client.HTTPConnection):
    """With a `url` it sends `token`, if any. Without, it is the administrator on the socket."""

    def __init__(self, agent, url=None, token=None):
        super().__init__(urlsplit(url).netloc if url else "localhost", timeout=60)
        self.socket_path = None if url else str(agent.socket)
        self.credentials = {"Authorization": f"Bearer {token}"} if token else {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def connect(self):
        if not self.socket_path:
            return super().connect()
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(self.timeout)
        self.sock.connect(self.socket_path)

    def attempt(self, route, body=None):
        """`route` is an X-Amz-Target, or a method and a path. Returns the status and the reply."""
        method, _, path = route.partition(" ")
        headers = {**self.credentials, "Content-Type": "application/json"}
        if not path:
            method, path, headers["X-Amz-Target"] = "POST", "/", route
        if method == "PATCH" and path.startswith("/v1/"):
            headers["Content-Type"] = "application/merge-patch+json"
        content = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        try:
            self.request(method, path, content, headers)
            reply = self.getresponse()
            content = reply.read()
        except BaseException:
            self.close()
            raise
        is_json = content and "json" in reply.getheader("Content-Type", "")
        return reply.status, json.loads(content) if is_json else content

    def __call__(self, route, body=None):
        status, reply = self.attempt(route, body)
        assert status < 300, (route, status, reply)
        return reply


# What a call raises when its agent has gone.
GONE = (OSError, http.client.HTTPException)
