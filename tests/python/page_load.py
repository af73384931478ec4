"""A realistic page, and how long Chromium takes over it.

page_load.py make FOLDER
page_load.py visit ADDRESS:PORT h2|h3 KEY_HASH
page_load.py visit-during-download ADDRESS:PORT h2|h3 KEY_HASH
"""

import gzip
import io
import random
import sys
import tempfile
import time
from pathlib import Path

from browsers import start_chromium
from PIL import Image, ImageFont

TIMES = """const done = arguments[0], page = performance.getEntriesByType('navigation')[0];
const report = (paints) => {
    const last = paints.getEntries().at(-1);
    const isWhole = window.ran && [...document.images].every((image) => image.naturalWidth);
    done([page.nextHopProtocol, isWhole, last.url.endsWith('/hero.jpg'), last.startTime, page.loadEventEnd]);
};
setTimeout(() => new PerformanceObserver(report).observe({type: 'largest-contentful-paint', buffered: true}), 300);"""


def picture(dice, size, grain):
    coarse = (size[0] // grain, size[1] // grain)
    image = Image.frombytes("RGB", coarse, dice.randbytes(3 * coarse[0] * coarse[1])).resize(size)
    image.save(encoded := io.BytesIO(), "JPEG", quality=60)
    return encoded.getvalue()


def make(folder):
    dice = random.Random(1)

    def lines(template, count):
        return "".join(template.replace("@", dice.randbytes(4).hex()) for _ in range(count))

    small = "".join(f"<img src={number}.jpg width=240 height=160>" for number in range(30))
    texts = {
        "index.html": "<!doctype html><meta charset=utf-8><title>A page</title><link rel=icon href=0.jpg>"
        "<link rel=stylesheet href=site.css><script src=vendor.js></script><script src=app.js></script>"
        f"<h1>A page</h1><img src=hero.jpg width=1200 height=600>{lines('<p hidden>Text @</p>', 900)}<p>{small}",
        "site.css": "@font-face{font-family:own;src:url(font.ttf);font-display:swap}body{font-family:own}"
        + lines(".c@{margin:0;color:#@}", 3000),
        "vendor.js": lines("function f@(a){return a+'@'}", 7000),
        "app.js": lines("function g@(a){return a+'@'}", 3000) + "window.ran=true",
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
        (folder / f"{name}.gz").write_bytes(gzip.compress(text.encode()))
    (folder / "links.html").write_text("<!doctype html><link rel=icon href=data:,><a href=large.zip>A download</a>")
    (folder / "picture.html").write_text("<!doctype html><link rel=icon href=data:,><img src=hero.jpg>")
    (folder / "large.zip").write_bytes(dice.randbytes(25_000_000))
    (folder / "font.ttf").write_bytes(ImageFont.load_default(12).font_bytes)
    (folder / "hero.jpg").write_bytes(picture(dice, (1200, 600), 7))
    for number in range(30):
        (folder / f"{number}.jpg").write_bytes(picture(dice, (240, 160), 5))


def visit(address, protocol, key_hash):
    host, port = address.split(":")
    with tempfile.TemporaryDirectory() as profile:
        for _ in ["first", "repeat"]:
            origins = [("localhost", port)] if protocol == "h3" else []
            driver = start_chromium(key_hash, origins, host, f"--user-data-dir={profile}")
            try:
                driver.get(f"https://localhost:{port}/")
                *facts, painted, loaded = driver.execute_async_script(TIMES)
            finally:
                driver.quit()
            assert facts == [protocol, True, True], facts
            print(painted, loaded)


def visit_during_download(address, protocol, key_hash):
    host, port = address.split(":")
    origins = [("localhost", port)] if protocol == "h3" else []
    with tempfile.TemporaryDirectory() as downloads:
        driver = start_chromium(key_hash, origins, host)
        try:
            driver.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": downloads})
            driver.get(f"https://localhost:{port}/links.html")
            driver.find_element("css selector", "a").click()
            deadline = time.monotonic() + 30
            while sum(file.stat().st_size for file in Path(downloads).glob("*.crdownload")) < 2_000_000:
                assert time.monotonic() < deadline, "the download does not run"
                time.sleep(0.05)
            driver.get(f"https://localhost:{port}/picture.html")
            page = driver.execute_script("return performance.getEntriesByType('navigation')[0].toJSON()")
            assert driver.execute_script("return document.images[0].naturalWidth") > 0
        finally:
            driver.quit()
    assert page["nextHopProtocol"] == protocol, page
    print(page["loadEventStart"])


if sys.argv[1] == "make":
    make(Path(sys.argv[2]))
elif sys.argv[1] == "visit":
    visit(*sys.argv[2:])
else:
    visit_during_download(*sys.argv[2:])
