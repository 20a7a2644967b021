"""The commands that show a study: web and plot."""

from __future__ import annotations

from lazygp_jax.cli import manage
from lazygp_jax.cli.arguments import Flags, UsageError
from lazygp_jax.runners import environment
from lazygp_jax.study.preview import look


def define_web(flags: Flags) -> None:
    flags.integer("port", 8642, "The port to listen on; 0 takes any that is free.")
    flags.string("host", "127.0.0.1", "The address to listen on. There is no password.")
    flags.strings("allow_host", "Another name by which browsers may reach the page.")


def web(flags: Flags) -> None:
    """Serve a live, read-only dashboard."""
    from lazygp_jax.dashboard import server

    if flags.port > 65535:
        raise UsageError(f"--port must be at most 65535, not {flags.port}.")
    with environment.confined_to("cpu"):
        server.serve(flags.path, flags.host, flags.port, flags.allow_host)


def define_plot(flags: Flags) -> None:
    flags.string("out", "report.html", "The file to write.")
    flags.integer("at", None, "Show the study as it stood when this trial was chosen.")


def plot(flags: Flags) -> None:
    """Write the dashboard's plots and table as one HTML file that needs no network."""
    from lazygp_jax.dashboard import report

    study = look(flags.path, on_cpu=True)
    with environment.confined_to("cpu"):
        page = report.render(flags.path, flags.at, study)
    print(f"Wrote {manage.save(flags.path, flags.out, page.encode(errors='replace'))}")
