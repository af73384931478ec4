"""Chromium and Firefox, headless, behind the few calls that the tests need."""

import base64
import contextlib
import hashlib
import subprocess
import time

from marionette_driver.errors import JavascriptException
from marionette_driver.marionette import Marionette
from selenium import webdriver


class Browser:
    def until(self, what, expression):
        deadline = time.monotonic() + 30
        while time.monotonic() < deadline:
            # A script fails if the page is replaced under it.
            with contextlib.suppress(JavascriptException):
                if value := self.value(expression):
                    return value
            time.sleep(0.1)
        raise AssertionError(f"gave up waiting for {what}")

    def value(self, expression):
        return self.driver.execute_script(f"return {expression}")

    def element(self, selector):
        self.until(selector, f"!!document.querySelector({selector!r})")
        return self.driver.find_element("css selector", selector)

    def reload(self):
        # Firefox's driver would force the reload, which opens new connections and races HTTP/3 against HTTP/2.
        self.value("void setTimeout(() => location.reload())")
        self.until("the reload", "performance.getEntriesByType('navigation')[0]?.type == 'reload'")


def start_chromium(key_hash, quic_ports, address, *more):
    options = webdriver.ChromeOptions()
    options.binary_location = "/usr/bin/chromium"
    origins = ",".join(f"{name}:{port}" for name, port in quic_ports)
    for argument in [
        "--headless",
        # It refuses to run as root with its own sandbox on.
        "--no-sandbox",
        "--disable-gpu",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
        "--no-proxy-server",
        "--window-size=1280,800",
        f"--ignore-certificate-errors-spki-list={key_hash}",
        f"--host-resolver-rules=MAP *.localhost {address}, MAP localhost {address}, MAP * ~NOTFOUND",
        f"--origin-to-force-quic-on={origins}" if origins else "--disable-quic",
        *more,
    ]:
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService("/usr/bin/chromedriver"))


class Chromium(Browser):
    def __init__(self, folder, quic_ports):
        key = subprocess.check_output(["openssl", "pkey", "-in", folder / "key.pem", "-pubout", "-outform", "der"])
        self.driver = start_chromium(base64.b64encode(hashlib.sha256(key).digest()).decode(), quic_ports, "127.0.0.1")

    def open(self, url):
        self.driver.get(url)

    def violations(self):
        lines = [entry["message"] for entry in self.driver.get_log("browser")]
        return [line for line in lines if "Content Security Policy" in line or "X-Frame-Options" in line]

    def as_phone(self):
        size = {"width": 360, "height": 640, "deviceScaleFactor": 1, "mobile": True}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)

    def screenshot(self, path):
        path.write_bytes(self.driver.get_screenshot_as_png())

    def close(self):
        self.driver.quit()


class Firefox(Browser):
    def __init__(self, folder, quic_ports):
        profile = folder / f"firefox-{time.monotonic_ns()}"
        profile.mkdir()
        subprocess.run(["certutil", "-d", profile, "-A", "-n", "ca", "-t", "C,,", "-i", folder / "ca.pem"], check=True)
        mappings = ",".join(f"{name};h3=:{port}" for name, port in quic_ports)
        settings = {
            "network.http.http3.enable": "true" if mappings else "false",
            "network.http.http3.alt-svc-mapping-for-testing": f'"{mappings}"',
            "network.http.http3.force-use-alt-svc-mapping-for-testing": "true",
            "network.http.http3.disable_when_third_party_roots_found": "false",
            "network.manage-offline-status": "false",
            "network.proxy.type": "0",
        }
        (profile / "user.js").write_text("".join(f'user_pref("{key}", {value});\n' for key, value in settings.items()))
        command = ["firefox-esr", "--headless", "--marionette", "--remote-allow-system-access", "--profile", profile]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.process = subprocess.Popen(command, env={"HOME": str(profile), "PATH": "/usr/bin"}, **quiet)
        self.driver = Marionette("127.0.0.1", port=2828)
        self.driver.start_session(timeout=90)
        self.driver.set_window_rect(width=1280, height=800)

    def open(self, url):
        self.driver.navigate(url)

    def violations(self):
        with self.driver.using_context("chrome"):
            take = "const all = Services.console.getMessageArray(); Services.console.reset();"
            lines = self.driver.execute_script(take + "return all.map((entry) => entry.message)")
        return [line for line in lines if "Content-Security-Policy" in line and "localhost" in line]

    def screenshot(self, path):
        path.write_bytes(self.driver.screenshot(format="binary", full=False))

    def close(self):
        self.process.terminate()
        self.process.wait()
