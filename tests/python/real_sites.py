"""Serves the sites that tests/sites has built, as a newcomer would, and tries them. Run it through tests/sites."""

import contextlib
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from browsers import Chromium, Firefox

BINARY, BUILT = map(Path, sys.argv[1:])
SCREENSHOTS = BUILT / "screenshots"
HTTPS, PLAIN = 8443, 8080
FRONTS = {"nginx-plain": 9001, "nginx-unix": 9002, "haproxy-plain": 9003, "haproxy-unix": 9004}
# The proxies connect from here, so that the log can tell them from the browser.
PROXY = "127.0.0.2"


class Site(NamedTuple):
    name: str
    keys: str
    # True in a page whose styles apply.
    styled: str
    opens_search: str | None
    search_box: str
    result: str

    @property
    def host(self):
        return f"{self.name}.localhost"


def background(selector):
    return f"getComputedStyle(document.querySelector('{selector}')).backgroundColor"


SITES = [
    Site(
        "mkdocs",
        'error_pages = { 404 = "/404.html" }',
        background(".md-header") + " == 'rgb(64, 81, 181)'",
        None,
        ".md-search__input",
        ".md-search-result__link",
    ),
    Site(
        "astro",
        'error_pages = { 404 = "/404.html" }',
        "getComputedStyle(document.querySelector('header')).position == 'fixed'",
        "button[data-open-modal]:not([disabled])",
        ".pagefind-ui__search-input",
        ".pagefind-ui__result-link",
    ),
    Site(
        "vite",
        'fallback = "/index.html"',
        background("body") + " == 'rgb(253, 246, 227)' && document.querySelector('img')?.naturalWidth == 48",
        None,
        "input",
        ".result",
    ),
]


def make_certificate(folder):
    names = ",".join(f"DNS:{site.host}" for site in SITES)
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 60"
    script = f"""{new} -subj /CN=authority -keyout ca.key -out ca.pem
        {new} -subj /CN=sites -CA ca.pem -CAkey ca.key -keyout key.pem -out cert.pem \\
            -addext basicConstraints=CA:FALSE -addext subjectAltName={names}
        cat ca.pem >>cert.pem; cat cert.pem key.pem >both.pem"""
    subprocess.run(["sh", "-ec", script], cwd=folder, check=True, stderr=subprocess.DEVNULL)


def configure(folder, pasted):
    text = f"""[server]
        listen = ["127.0.0.1:{HTTPS}"]
        access_log = "access.log"
        error_log = "error.log"
        access_log_format = "combined"
        trusted_proxies = ["{PROXY}"]
        plain = {{ enabled = true, listen = ["127.0.0.1:{PLAIN}"] }}
        unix = {{ enabled = true, path = "http.sock", mode = 0o666 }}
        process = {{ sandbox = "required", control_socket = "control" }}
    """
    for site in SITES:
        text += f"""
            [[vhost]]
            server_names = ["{site.host}"]
            document_root = "{site.name}"
            {site.keys}
            [vhost.tls]
            cert = "cert.pem"
            key = "key.pem"
            {pasted.get(site.host, "")}
        """
    (folder / "taberna.toml").write_text(text)


def taberna(folder, *arguments):
    return subprocess.check_output([BINARY, *arguments], cwd=folder, stderr=subprocess.STDOUT, text=True)


def apply_what_check_prints(folder):
    report = taberna(folder, "check")
    print(report)
    blocks = re.findall(r"vhost (\S+): browsers will block.*?\n(\[vhost\.security\]\n.*?)\n\n", report, re.DOTALL)
    configure(folder, dict(blocks))
    for root in re.findall(r'run: taberna compress "(.*)"', report):
        taberna(folder, "compress", root)
    report = taberna(folder, "check")
    assert "warning" not in report, report
    taberna(folder, "reload")


def configure_fronts(folder):
    upstreams = {"plain": f"127.0.0.1:{PLAIN}", "unix": f"{folder}/http.sock"}
    nginx = "daemon off; master_process off; pid nginx.pid; events {} http { access_log off;"
    nginx += "".join(f"{kind}_temp_path .;" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    haproxy = "global\n maxconn 200\ndefaults\n mode http\n option forwardfor\n"
    haproxy += "".join(f" timeout {kind} 1m\n" for kind in ["client", "server", "connect"])
    for kind, upstream in upstreams.items():
        is_plain = kind == "plain"
        nginx += f"""server {{ listen 127.0.0.1:{FRONTS[f"nginx-{kind}"]} ssl http2;
            ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.3;
            location / {{ proxy_pass http://{"" if is_plain else "unix:"}{upstream}; proxy_http_version 1.1;
            proxy_bind {PROXY if is_plain else "off"}; proxy_set_header Host $host;
            proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; }} }}"""
        haproxy += f"listen {kind}\n bind 127.0.0.1:{FRONTS[f'haproxy-{kind}']} ssl crt both.pem alpn h2\n"
        haproxy += f" server a {upstream}{f' source {PROXY}' if is_plain else ''}\n"
    (folder / "nginx.conf").write_text(nginx + "}")
    (folder / "haproxy.cfg").write_text(haproxy)


@contextlib.contextmanager
def running(folder, port, *command):
    process = subprocess.Popen(command, cwd=folder)
    try:
        for _ in range(300):
            with contextlib.suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.1)
        yield
    finally:
        process.terminate()
        process.wait()


def visit(browser, site, port, protocol, label):
    browser.open(f"https://{site.host}:{port}/")
    browser.until("the styles", site.styled)
    if site.opens_search:
        browser.element(site.opens_search).click()
    # MkDocs Material drops what is typed before its index has loaded.
    browser.element(site.search_box).click()
    browser.until("the index", "!document.querySelector('.md-search-result__meta')?.textContent.includes('Initial')")
    browser.element(site.search_box).send_keys("quince")
    browser.element(site.result)
    time.sleep(0.5)
    browser.screenshot(SCREENSHOTS / f"{site.name}-{label}-search.png")
    browser.value(f"document.querySelector({site.result!r}).click()")
    browser.until("the deep link", "location.pathname.includes('pruning') && document.readyState == 'complete'")
    browser.reload()
    browser.until("the page", "document.querySelector('h1')?.textContent.includes('Pruning')")
    browser.until("the styles", site.styled)
    browser.screenshot(SCREENSHOTS / f"{site.name}-{label}-deep-link.png")
    used = browser.value("performance.getEntriesByType('navigation')[0].nextHopProtocol")
    assert used == protocol, used
    violations = browser.violations()
    assert not violations, violations
    print(f"ok: {site.name}, {label}", flush=True)


def see_the_defaults_break_them(folder, kind):
    with contextlib.closing(kind(folder, [])) as browser:
        for site in SITES:
            browser.open(f"https://{site.host}:{HTTPS}/")
            time.sleep(1)
            assert browser.violations(), f"{site.name} needs nothing in {kind.__name__}, so it tests nothing"


def photograph_error_pages(folder):
    (folder / "astro/bare").mkdir()
    with contextlib.closing(Chromium(folder, [])) as browser:
        browser.as_phone()
        for name, path in [("vite", "/.env"), ("astro", "/bare/"), ("mkdocs", "/missing"), ("astro", "/missing")]:
            browser.open(f"https://{name}.localhost:{HTTPS}{path}")
            assert browser.value("document.documentElement.scrollWidth") <= 360
            assert not browser.violations()
            browser.screenshot(SCREENSHOTS / f"error-{name}-{path.strip('/.')}.png")


def check_the_log(folder):
    command = ["goaccess", "access.log", "--log-format=COMBINED", "--no-progress", "-o", "json"]
    report = json.loads(subprocess.check_output(command, cwd=folder))
    lines = len((folder / "access.log").read_text().splitlines())
    assert (report["general"]["valid_requests"], report["general"]["failed_requests"]) == (lines, 0), report["general"]
    assert [row["data"] for row in report["hosts"]["data"]] == ["127.0.0.1"], report["hosts"]
    print(f"ok: goaccess read {lines} lines, all with the browser's address")


def try_what_init_writes(folder):
    """No authority certifies these browsers' names, so those and the certificate are replaced, and nothing else."""
    server = f'server = {{ listen = ["127.0.0.1:{HTTPS}"], access_log = "off" }}'
    (folder / "init.toml").write_text(f'include = ["init/*.toml"]\n{server}\n')
    for site in SITES:
        flags = ["--spa"] if "fallback" in site.keys else []
        taberna(folder, "init", f"{site.name}.test", "--root", site.name, "--config", "init.toml", *flags)
        written = folder / f"init/{site.name}.test.toml"
        text = written.read_text().replace(f'"{site.name}.test"', f'"{site.host}"')
        assert "acme = true" in text
        written.write_text(text.replace("acme = true", 'cert = "cert.pem"\nkey = "key.pem"'))
    with running(folder, HTTPS, BINARY, "--config", "init.toml"):
        for kind in [Chromium, Firefox]:
            with contextlib.closing(kind(folder, [])) as browser:
                for site in SITES:
                    visit(browser, site, HTTPS, "h2", f"{kind.__name__.lower()}-init")


def main(folder):
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    folder.chmod(0o755)
    SCREENSHOTS.mkdir(exist_ok=True)
    for site in SITES:
        shutil.copytree(BUILT / site.name / "dist", folder / site.name)
    stylesheet = next((folder / "vite/assets").glob("*.css")).name
    (folder / "vite/index.html.hints").write_text(f"</assets/{stylesheet}>; rel=preload; as=style; crossorigin")
    make_certificate(folder)
    configure(folder, {})
    configure_fronts(folder)
    nginx = [Path(os.environ["TABERNA_TOOLS"], "bin/nginx-stable"), "-e", "stderr", "-p", folder, "-c", "nginx.conf"]
    with (
        running(folder, HTTPS, BINARY),
        running(folder, FRONTS["nginx-unix"], *nginx),
        running(folder, FRONTS["haproxy-unix"], "/usr/sbin/haproxy", "-db", "-f", "haproxy.cfg"),
    ):
        for kind in [Chromium, Firefox]:
            see_the_defaults_break_them(folder, kind)
        apply_what_check_prints(folder)
        for kind in [Chromium, Firefox]:
            for protocol, quic_ports in [("h2", []), ("h3", [(site.host, HTTPS) for site in SITES])]:
                with contextlib.closing(kind(folder, quic_ports)) as browser:
                    for site in SITES:
                        visit(browser, site, HTTPS, protocol, f"{kind.__name__.lower()}-{protocol}")
        with contextlib.closing(Chromium(folder, [])) as browser:
            for front, port in FRONTS.items():
                for site in SITES:
                    visit(browser, site, port, "h2", front)
        photograph_error_pages(folder)
    check_the_log(folder)
    try_what_init_writes(folder)


with tempfile.TemporaryDirectory(prefix="taberna-sites-") as temporary:
    main(Path(temporary))
