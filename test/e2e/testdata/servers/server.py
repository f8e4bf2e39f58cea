"""Reads each request, and logs its event and attempt. The test fills in the port."""

import os
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

LOG = os.open("seen.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        self.connection.settimeout(None)
        self.rfile.read(int(self.headers["Content-Length"]))
        os.write(LOG, f"{self.headers['X-Hookflume-Event-Id']}/{self.headers['X-Hookflume-Attempt']}\n".encode())
        self.send_response(200)
        self.send_header("Content-Length", "0")
        self.end_headers()
        self.connection.settimeout(0.05)  # for the wait until the next request

    def log_message(self, *_):
        pass


ThreadingHTTPServer(("127.0.0.1", PORT), Handler).serve_forever()
