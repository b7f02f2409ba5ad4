"""`mca-daq demo`."""

from pathlib import Path
from typing import Annotated

import typer


def demo(
    mqtt_port: Annotated[int, typer.Option(min=1, max=65535, help="Another if it is busy.")] = 1883,
    web_port: Annotated[int, typer.Option(min=1, max=65535, help="Another if it is busy.")] = 8080,
) -> None:
    """Run a simulated lab, with the embedded broker and the dashboard. It keeps no data."""
    import asyncio
    import tempfile
    from importlib.resources import files

    from daq.cli.live_view import LiveView
    from daq.config import load
    from daq.daemon import logs, serve
    from daq.daemon.outputs import on_free_ports

    with tempfile.TemporaryDirectory(prefix="mca-daq-") as folder:
        path = Path(folder) / "demo.toml"
        lab = files("daq.cli").joinpath("demo.toml").read_text(encoding="utf-8")
        ports = f"[mqtt]\nembedded = true\nport = {mqtt_port}\n\n[web]\nport = {web_port}"
        path.write_text(lab.replace("[web]", ports), encoding="utf-8")
        view = LiveView(path)
        logs.configure(handler=view.log_handler())
        asyncio.run(serve(on_free_ports(load(path)), beside=view.show))
