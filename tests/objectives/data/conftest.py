import functools
import http.server
import threading
from types import SimpleNamespace

import pytest


@pytest.fixture(autouse=True)
def mirror(tmp_path, monkeypatch):
    """Every download in these tests goes to this server, and into an empty cache."""
    served = SimpleNamespace(root=tmp_path / "served", cache=tmp_path / "cache", requests=[], cut=0)
    served.root.mkdir()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def copyfile(self, source, output):
            content = source.read()
            output.write(content[: len(content) - served.cut])

        def log_request(self, *_):
            served.requests.append(self.path)

    handler = functools.partial(Handler, directory=served.root)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("LAZYGP_DATA_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("LAZYGP_CACHE", str(served.cache))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield served
        server.shutdown()


@pytest.fixture
def publish(mirror):
    def write(name, content):
        path = mirror.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)

    return write
