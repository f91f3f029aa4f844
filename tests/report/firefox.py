"""The system's Firefox, driven over WebDriver BiDi, behind the few calls of Playwright that we use.

Playwright itself needs a Firefox of its own making.
"""

import itertools
import json
import re
import subprocess
from contextlib import contextmanager

from websockets.sync.client import connect

from tests.helpers import wait_for

_KEYS = {"PageUp": "\ue00e", "PageDown": "\ue00f", "ArrowLeft": "\ue012", "ArrowUp": "\ue013"}
_OFFLINE = 'user_pref("network.dns.disabled", true);\n'


@contextmanager
def launch(program, profile):
    (profile / "user.js").write_text(_OFFLINE)
    words = [program, "--headless", "--profile", profile, "--remote-debugging-port", "0"]
    with (log := profile / "log").open("w") as output:
        process = subprocess.Popen(words, stdout=output, stderr=output)
    try:
        address = wait_for(lambda: re.search(r"listening on (ws://\S+)\n", log.read_text()))[1]
        with connect(f"{address}/session", max_size=None, proxy=None) as socket:
            yield Page(socket)
    finally:
        process.terminate()
        process.wait()


class Page:
    def __init__(self, socket):
        self.socket, self.ids, self.errors, self.keyboard = socket, itertools.count(), [], self
        self.send("session.new", capabilities={})
        self.send("session.subscribe", events=["log.entryAdded"])
        self.context = self.send("browsingContext.getTree")["contexts"][0]["context"]

    def send(self, method, **params):
        self.socket.send(json.dumps({"id": next(self.ids), "method": method, "params": params}))
        while (answer := json.loads(self.socket.recv(120)))["type"] == "event":
            if answer["params"]["level"] == "error":
                self.errors.append(answer["params"]["text"])
        assert answer["type"] == "success", answer
        return answer["result"]

    def goto(self, url):
        self.send("browsingContext.navigate", context=self.context, url=url, wait="complete")

    def evaluate(self, expression):
        answer = self.send(
            "script.evaluate",
            expression=f"JSON.stringify(({expression}) ?? null)",
            target={"context": self.context},
            awaitPromise=False,
        )
        assert answer["type"] == "success", answer
        return json.loads(answer["result"]["value"])

    def eval_on_selector(self, selector, function):
        return self.evaluate(f"({function})(document.querySelector({json.dumps(selector)}))")

    def inner_text(self, selector):
        return self.eval_on_selector(selector, "e => e.innerText")

    def wait_for_selector(self, selector):
        wait_for(lambda: self.errors or self.eval_on_selector(selector, "Boolean"))
        assert not self.errors

    def fill(self, selector, value):
        event = "e.dispatchEvent(new Event('input', {bubbles: true}))"
        self.eval_on_selector(selector, f"e => (e.value = {json.dumps(value)}, {event})")

    def press(self, key):
        strokes = [{"type": kind, "value": _KEYS.get(key, key)} for kind in ("keyDown", "keyUp")]
        self.perform("key", strokes)

    def click(self, selector):
        box = self.eval_on_selector(
            selector, "e => (e.scrollIntoView({block: 'center'}), e.getClientRects()[0])"
        )
        x, y = int(box["x"] + box["width"] / 2), int(box["y"] + box["height"] / 2)
        strokes = [{"type": kind, "button": 0} for kind in ("pointerDown", "pointerUp")]
        self.perform("pointer", [{"type": "pointerMove", "x": x, "y": y}, *strokes])

    def perform(self, device, actions):
        source = {"type": device, "id": device, "actions": actions}
        self.send("input.performActions", context=self.context, actions=[source])
