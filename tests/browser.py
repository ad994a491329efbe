"""JupyterLab on the loopback address, in the system's Chromium. No browser is ever downloaded."""

import io
import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from importlib.util import find_spec

import numpy as np
from PIL import Image

PATIENCE_SECONDS = 120
WINDOW = {"width": 1300, "height": 850}
_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-domain-reliability",
    "--disable-sync",
    "--no-pings",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--use-angle=swiftshader",  # WebGL without a graphics card
    "--enable-unsafe-swiftshader",
]
_SERVER_OPTIONS = [
    "--no-browser",
    "--allow-root",
    "--expose-app-in-browser",
    "--ServerApp.ip=127.0.0.1",
    "--ServerApp.port=0",
    "--ServerApp.terminals_enabled=False",
    "--ServerApp.jpserver_extensions=jupyter_lsp=False",
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
]
_SETTINGS = {
    "apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
    "extensionmanager-extension/plugin": {"enabled": False},
}
_NOTEBOOK = {
    "cells": [
        {"cell_type": "code", "id": "only", "metadata": {}, "source": "", "outputs": [], "execution_count": None}
    ],
    "metadata": {"kernelspec": {"name": "python3", "display_name": "Python 3"}},
    "nbformat": 4,
    "nbformat_minor": 5,
}
_KERNEL = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel"
_PLOT = "document.querySelector('.jp-OutputArea canvas')?.closest('[id]')?.api"


def lacking():
    """Return what is not installed, of Chromium and of the packages that drive it."""
    absent = [name for name in ("jscatter", "jupyterlab", "playwright") if find_spec(name) is None]
    return absent + ([] if shutil.which("chromium") else ["chromium"])


def until(condition, what):
    """Return the first true value of `condition`."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Gave up waiting for {what}.")
        time.sleep(0.05)
    return value


class Notebook:
    """A notebook of one cell, with the addresses that its page asked for and the errors that it threw."""

    def __init__(self, page, address):
        self.page, self.requests, self.errors = page, [], []
        page.set_default_timeout(PATIENCE_SECONDS * 1000)
        page.context.on("request", lambda request: self.requests.append(request.url))
        page.on("websocket", lambda channel: self.requests.append(channel.url))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.goto(address)
        page.wait_for_function(f"{_KERNEL}?.status === 'idle'")
        page.locator("#jupyterlab-splash").wait_for(state="detached")
        self.output = page.locator(".jp-OutputArea").first
        self.canvas = self.output.locator("canvas").first

    def run(self, code):
        """Run code beside the cell, and return what it printed."""
        script = f"""async code => {{
            const future = {_KERNEL}.requestExecute({{ code, stop_on_error: false }});
            let printed = "";
            future.onIOPub = ({{ content }}) => {{ if (content.name === "stdout") printed += content.text; }};
            return [(await future.done).content, printed];
        }}"""
        reply, printed = self.page.evaluate(script, code)
        if reply["status"] != "ok":
            raise RuntimeError("\n".join(reply.get("traceback", [reply["status"]])))
        return printed

    def value(self, expression):
        return json.loads(self.run(f"import json; print(json.dumps({expression}))"))

    def show(self, code):
        """Run code in the cell, and wait until its plot is drawn."""
        script = """code => {
            const app = window.jupyterapp;
            app.shell.currentWidget.content.widgets[0].model.sharedModel.setSource(code);
            return app.commands.execute("notebook:run-cell");
        }"""
        self.page.mouse.move(0, 0)
        self.page.evaluate(script, code)
        if (failure := self.output.locator("[data-mime-type='application/vnd.jupyter.stderr']")).count():
            raise RuntimeError(failure.first.inner_text())
        # The plot opens with two points of its own. The cells come with the number of their colouring.
        self.page.wait_for_function(f"{_PLOT}?.get('points')[0]?.[3] && !{_PLOT}.get('isDrawing')")
        self.canvas.wait_for(state="visible")  # it has no width until the widget's layout arrives, which can be later

    def pixels(self):
        """Return the plot as it is on the screen."""
        frame = self.canvas.bounding_box()
        left, top, width, height = (int(frame[key]) for key in ("x", "y", "width", "height"))
        # Asked to clip, Chromium at times paints a tile from elsewhere on the page behind the plot.
        screen = Image.open(io.BytesIO(self.page.screenshot())).convert("RGB")
        return np.asarray(screen.crop((left, top, left + width, top + height))).astype(int)

    def move(self, position):
        """Move the mouse to a pixel of the plot."""
        frame = self.canvas.bounding_box()
        self.page.mouse.move(frame["x"] + float(position[0]), frame["y"] + float(position[1]))

    def drag(self, path):
        self.move(path[0])
        self.page.mouse.down()
        for position in path:
            self.move(position)
            self.pass_a_frame()
        self.page.mouse.up()

    def lasso(self, corners):
        self.output.get_by_role("button", name="Activate lasso selection").click()
        self.page.wait_for_function(f"{_PLOT}.get('mouseMode') === 'lasso'")
        self.drag([*corners, corners[0]])

    def type_color(self, text):
        box = self.output.get_by_placeholder("Column or gene")
        box.fill(text)
        box.press("Enter")

    def screen_positions(self, rows):
        """Return the pixels at which the plot has drawn these cells."""
        return np.array(self.page.evaluate(f"rows => rows.map(row => {_PLOT}.getScreenPosition(row))", rows))

    @contextmanager
    def no_time_to_load(self):
        """Make anywidget's time limit for loading a widget run out at once, as it does on a busy machine."""
        self.page.evaluate("() => { window.realTimeout = AbortSignal.timeout; }")
        self.page.evaluate("() => { AbortSignal.timeout = () => realTimeout.call(AbortSignal, 0); }")
        try:
            yield
        finally:
            self.page.evaluate("() => { AbortSignal.timeout = realTimeout; }")

    def pass_a_frame(self):
        """The plot reads the mouse once a frame, so a quicker hand would cut corners."""
        self.page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


@contextmanager
def _server(folder):
    """Start JupyterLab with all of its files in `folder`, and yield the notebook's address."""
    (folder / "explore.ipynb").write_text(json.dumps(_NOTEBOOK))
    for plugin, settings in _SETTINGS.items():
        path = folder / "config/lab/user-settings/@jupyterlab" / f"{plugin}.jupyterlab-settings"
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(settings))
    token = secrets.token_hex()
    positions = {f"JUPYTER_{kind.upper()}_DIR": str(folder / kind) for kind in ("config", "data", "runtime")}
    environment = os.environ | positions | {"JUPYTER_TOKEN": token, "IPYTHONDIR": str(folder / "ipython")}
    command = [sys.executable, "-m", "jupyterlab", *_SERVER_OPTIONS]
    log = folder / "server.log"

    def port():
        if server.poll() is not None:
            raise RuntimeError(f"JupyterLab stopped:\n{log.read_text()}")
        for record in folder.glob("runtime/jpserver-*.json"):
            with suppress(json.JSONDecodeError):  # it is still being written
                return json.loads(record.read_text())["port"]
        return None

    def listens(number):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", number)) == 0

    with log.open("w") as stream:
        server = subprocess.Popen(command, cwd=folder, env=environment, stdout=stream, stderr=stream)
    try:
        number = until(port, "JupyterLab's port")
        until(lambda: listens(number), "JupyterLab")
        yield f"http://127.0.0.1:{number}/doc/tree/explore.ipynb?token={token}"
    finally:
        server.terminate()  # it stops its kernel first
        try:
            server.wait(30)
        except subprocess.TimeoutExpired:
            server.kill()
            server.wait()


@contextmanager
def open_notebook(folder):
    from playwright.sync_api import sync_playwright

    with _server(folder) as address, sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_FLAGS)
        try:
            yield Notebook(chromium.new_page(viewport=WINDOW), address)
        finally:
            chromium.close()
