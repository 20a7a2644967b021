"""Serves the page. It only reads, and takes no lock, so it never holds a study up."""

from __future__ import annotations

import errno
import ipaddress
import logging
import socket
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from lazygp_jax import extras
from lazygp_jax.dashboard.answers import STATIC, Answers, as_json, plotly_script

if TYPE_CHECKING:
    from flask import Flask

_HEADERS = {
    # Plotly styles its elements inline, and compiles its WebGL code with eval.
    "Content-Security-Policy": (
        "default-src 'self'; script-src 'self' 'unsafe-eval'; style-src 'self' 'unsafe-inline'; "
        "img-src 'self' data: blob:; base-uri 'none'; form-action 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _is_loopback(name: str) -> bool:
    address = _address(name)
    return name == "localhost" or bool(address and address.is_loopback)


def _host_name(header: str) -> str:
    try:
        return urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return ""


def _is_ours(name: str, host: str, allowed: Sequence[str]) -> bool:
    """A web page can point a name of its own at this port, so names must be ones that we know."""
    if _is_loopback(name) or name in [host.lower(), *map(_host_name, allowed)]:
        return bool(name)
    return not _is_loopback(host) and bool(_address(name) or name == socket.gethostname().lower())


def create_app(directory: Path, host: str = "127.0.0.1", allowed: Sequence[str] = ()) -> Flask:
    extras.require("plots", "flask", "plotly")
    from flask import Flask, Response, render_template, request

    answers = Answers(directory)
    app = Flask(__name__, static_folder=STATIC, template_folder=STATIC.parent)

    def reply(answer: Any, status: int = 200) -> Response:
        return Response(as_json(answer), status, mimetype="application/json")

    def whole(key: str, meaning: str = "a trial's id") -> int | None:
        text = request.args.get(key, "")
        if text and not text.isdecimal():
            raise ValueError(f"{key} must be {meaning}, not {text!r}.")
        return int(text) if text else None

    @app.before_request
    def check_host() -> Response | None:
        if _is_ours(_host_name(request.headers.get("Host", "")), host, allowed):
            return None
        text = "This host name is not allowed. If it is yours, pass it to lazygp web --allow_host."
        return Response(text, 403, mimetype="text/plain")

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    @app.errorhandler(ValueError)
    @app.errorhandler(OSError)
    def explain(error: Exception) -> Response:
        return reply({"error": str(error)}, 400)

    @app.get("/")
    def page() -> str:
        return render_template("page.html")

    @app.get("/plotly.js")
    def plotly() -> Response:
        script = Response(plotly_script(), mimetype="text/javascript")
        script.add_etag()
        script.make_conditional(request)
        return script

    @app.get("/api/version")
    def version() -> Response:
        return reply({"version": answers.version()})

    @app.get("/api/study")
    def study() -> Response:
        since, latest = request.args.get("since", ""), whole("latest", "a number of trials")
        return reply(answers.study(whole("at"), since, latest, whole("trial")))

    @app.get("/api/plot")
    def plot() -> Response:
        name, *rest = (request.args.get(key, "") for key in ("name", "x", "y", "show", "metric"))
        return reply(answers.plot(name, whole("at"), *rest))

    @app.get("/api/forecast")
    def forecast() -> Response:
        wanted = whole("id")
        return reply(answers.forecast(-1 if wanted is None else wanted, whole("at")))

    @app.get("/api/output")
    def output() -> Response:
        wanted = whole("id")
        return reply(answers.output(-1 if wanted is None else wanted))

    return app


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise OSError(
                f"Port {port} is in use. Choose another with --port, or --port 0 for any free one."
            ) from None
        why = (error.strerror or "").partition(" (")[0]
        raise OSError(
            f"Cannot listen on {host}, port {port}: {why}. Check --host and --port."
        ) from None


def serve(directory: Path, host: str, port: int, allowed: Sequence[str]) -> None:
    app = create_app(directory, host, allowed)
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    with _listen(host, port) as listener:
        port = listener.getsockname()[1]
        server = make_server(host, port, app, threaded=True, fd=listener.fileno())
        if not _is_loopback(host):
            print("Anyone who can reach this port can read the study and its logs.")
        name = f"[{host}]" if ":" in host else host
        print(f"Serving {directory} at http://{name}:{port}/ (Ctrl-C stops)", flush=True)
        server.serve_forever()
