"""Chromium, driven through its DevTools protocol on a pair of pipes."""

import base64
import json
import os
import subprocess
from contextlib import contextmanager

from helpers import tool, until

_FLAGS = "--headless --no-sandbox --no-proxy-server --disable-background-networking --remote-debugging-pipe"


class Browser:
    """`errors` gains each uncaught exception, and `requests` each address that a page asks for."""

    def __init__(self, commands, answers):
        self._commands, self._answers, self._unread = commands, answers, b""
        self._count, self._session, self.errors, self.requests = 0, {}, [], []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        self.call("Runtime.enable")
        self.call("Network.enable")
        self.display()

    def call(self, method, **params):
        self._count += 1
        message = {"id": self._count, "method": method, "params": params, **self._session}
        os.write(self._commands, json.dumps(message).encode() + b"\0")
        while (answer := self._next()).get("id") != self._count:
            if answer.get("method") == "Runtime.exceptionThrown":
                self.errors.append(answer["params"]["exceptionDetails"])
            elif answer.get("method") == "Network.requestWillBeSent":
                self.requests.append(answer["params"]["request"]["url"])
        assert "error" not in answer, answer
        return answer["result"]

    def _next(self):
        while b"\0" not in self._unread:
            more = os.read(self._answers, 1 << 20)
            assert more, "Chromium has ended"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def display(self, width=1360, scheme="light"):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=900, deviceScaleFactor=1, mobile=False)
        self.call("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def open(self, url):
        self.call("Page.navigate", url="about:blank")
        self.call("Page.navigate", url=url)
        return self.settled()

    def settled(self):
        """The page's text, once all of it is drawn."""
        frames = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
        ready = (
            "document.readyState === 'complete' && !!document.title && !document.body.innerText.includes('Loading…')"
        )
        until(lambda: self.value(f"{frames}.then(() => {ready})"))
        return self.value(f"{frames}.then(() => document.body.innerText)")

    def texts(self, selector):
        return self.value(f"[...document.querySelectorAll({json.dumps(selector)})].map(one => one.innerText)")

    def painted(self, selector, shade):
        """Where on the screen a canvas has a colour, as rows of x and y."""
        return self.value(
            f"""(canvas => {{
              canvas.scrollIntoView();
              const {{left, top}} = canvas.getBoundingClientRect(), {{width, height}} = canvas, found = [];
              const bytes = canvas.getContext("2d").getImageData(0, 0, width, height).data;
              for (let k = 0; k < width * height; k++) {{
                if ({[*bytes.fromhex(shade), 255]}.every((part, j) => Math.abs(bytes[4 * k + j] - part) < 4))
                  found.push([left + k % width, top + Math.floor(k / width)]);
              }}
              return found;
            }})(document.querySelector("{selector}"))"""
        )

    def follow(self, text):
        self.value(f"[...document.links].find(one => one.innerText.startsWith({json.dumps(text)})).click()")
        return self.settled()

    def mouse(self, kind, x, y, **more):
        self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, **more)

    def click(self, x, y):
        for kind in ("mousePressed", "mouseReleased"):
            self.mouse(kind, x, y, button="left", clickCount=1)

    def screenshot(self, path, height=None):
        width, whole = self.value("[innerWidth, document.documentElement.scrollHeight]")
        clip = {"x": 0, "y": 0, "width": width, "height": min(height or whole, whole), "scale": 1}
        path.write_bytes(
            base64.b64decode(self.call("Page.captureScreenshot", clip=clip, captureBeyondViewport=True)["data"])
        )


@contextmanager
def chromium(folder):
    (theirs_in, commands), (answers, theirs_out) = os.pipe(), os.pipe()
    # It reads descriptor 3 and writes 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh", tool("chromium"), *_FLAGS.split()]
    with subprocess.Popen(
        [*command, f"--user-data-dir={folder}"], stdin=theirs_in, stdout=theirs_out, stderr=subprocess.DEVNULL
    ) as process:
        os.close(theirs_in)
        os.close(theirs_out)
        try:
            yield Browser(commands, answers)
        finally:
            process.terminate()
            os.close(commands)
            os.close(answers)
