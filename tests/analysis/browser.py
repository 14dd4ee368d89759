import html
import json
import os
import shutil
import subprocess

import pytest

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync""".split()


def seen_in_browser(page, scratch, expression):
    """Open a copy of the page alone, and return the value of a JavaScript expression."""
    names = ("chromium", "chromium-browser", "google-chrome")
    browser = next(filter(None, map(shutil.which, names)), None)
    if browser is None:
        assert not os.environ.get("CI"), "CI must have a browser"
        pytest.skip("needs Chromium on PATH")
    probe = f"""<script>addEventListener("load", () =>
        document.body.textContent = "RESULT " + JSON.stringify({expression}))</script>"""
    alone = scratch / "alone.html"
    alone.write_text(page.read_text().replace("<head>", f"<head>{probe}"), "utf-8-sig")
    flags = [*FLAGS, "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={scratch}/profile"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    dom = subprocess.run(
        [browser, *flags, "--dump-dom", alone.as_uri()], capture_output=True, text=True, timeout=120
    )
    return json.loads(html.unescape(dom.stdout.rpartition("RESULT ")[2].partition("</body>")[0]))
