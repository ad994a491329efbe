"""A loopback server for downloads, which can be told to fail."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        file, place = self.server.locate(self.path)
        fault = self.server.faults.get(place)
        if fault == "hang up":
            return
        if fault == "not found" or file not in self.server.files:
            self.send_error(404)
            return
        content = b"<html>Please log in</html>" if fault == "wrong file" else self.server.files[file]
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if fault == "cut short" else content)

    def log_message(self, *args):
        pass


@contextmanager
def serving(files, locate):
    """Serve `files`. `locate` turns a path into its key in those, and its key in the server's `faults`.

    A fault is "hang up", "not found", "wrong file" or "cut short". `requests` lists the paths that were asked for.
    """
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.files, server.locate, server.requests, server.faults = files, locate, [], {}
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
