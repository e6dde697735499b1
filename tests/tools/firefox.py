# SPDX-License-Identifier: MPL-2.0
"""Plays files of numbered pictures in one headless Firefox, and prints what it shows, as JSON.

Usage: firefox.py JOBS, where JOBS is a JSON list of {"path", "stream-type", "seeks"}. A file with a
stream type goes through Media Source Extensions. firefox.html does the watching.
"""

import http.server
import json
import os
import pathlib
import queue
import signal
import subprocess
import sys
import tempfile
import threading

PATIENCE_SECONDS = 400
PREFERENCES = {
    "media.autoplay.default": 0,
    "media.suspend-background-video.enabled": False,
    # Firefox is to reach nothing but this program: it resolves no name, and asks no service.
    "network.dns.disabled": True,
    "network.trr.mode": 5,
    "network.proxy.type": 0,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.http.speculative-parallel-limit": 0,
    "services.settings.server": "data:,#remote-settings-dummy/v1",
    "app.normandy.enabled": False,
    "app.update.disabledForTesting": True,
    "browser.newtabpage.enabled": False,
    "browser.region.network.url": "",
    "browser.safebrowsing.downloads.enabled": False,
    "browser.safebrowsing.malware.enabled": False,
    "browser.safebrowsing.phishing.enabled": False,
    "browser.safebrowsing.update.enabled": False,
    "datareporting.healthreport.uploadEnabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "datareporting.usage.uploadEnabled": False,
    "dom.push.connection.enabled": False,
    "extensions.getAddons.cache.enabled": False,
    "extensions.systemAddon.update.enabled": False,
    "extensions.update.enabled": False,
    "media.gmp-manager.updateEnabled": False,
    "toolkit.telemetry.server": "",
    # A page of the first run would cover ours.
    "browser.aboutwelcome.enabled": False,
    "browser.preonboarding.enabled": False,
    "browser.shell.checkDefaultBrowser": False,
    "browser.startup.homepage_override.mstone": "ignore",
    "termsofuse.bypassNotification": True,
}

jobs = json.loads(sys.argv[1])
results = queue.Queue()
served = {
    "/": pathlib.Path(__file__).with_suffix(".html").read_bytes(),
    "/jobs": json.dumps(jobs).encode(),
}
for index, job in enumerate(jobs):
    served[f"/{index}"] = pathlib.Path(job["path"]).read_bytes()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        body = served.get(self.path)
        self.send_response(404 if body is None else 200)
        self.end_headers()
        self.wfile.write(body or b"")

    def do_POST(self):
        results.put(self.rfile.read(int(self.headers["Content-Length"])))
        self.send_response(204)
        self.end_headers()

    def log_message(self, *_):
        pass


server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
threading.Thread(target=server.serve_forever, daemon=True).start()
with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
    lines = [f'user_pref("{name}", {json.dumps(value)});' for name, value in PREFERENCES.items()]
    pathlib.Path(profile, "user.js").write_text("\n".join(lines))
    address = f"http://127.0.0.1:{server.server_port}/"
    firefox = subprocess.Popen(
        ["firefox-esr", "--headless", "--no-remote", "--profile", profile, address],
        env={**os.environ, "HOME": profile},
        stdout=sys.stderr,
        start_new_session=True,
    )
    try:
        print(results.get(timeout=PATIENCE_SECONDS).decode())
    finally:
        os.killpg(firefox.pid, signal.SIGKILL)
        firefox.wait()
