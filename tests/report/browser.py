"""Open a page in headless Chromium at several widths, and say what went wrong in it."""

import html
import json
import re
import shutil
import subprocess

# It comes before the page's own policy, which then reports each request that the page attempts.
_PROBE = """<script>
const requests = [];
addEventListener("securitypolicyviolation", event => requests.push(event.blockedURI));
addEventListener("load", () => setTimeout(() => {
  document.querySelectorAll("details").forEach(details => details.open = true);
  const root = document.documentElement;
  parent.postMessage({
    width: innerWidth,
    requests,
    overflow: root.scrollWidth - root.clientWidth,
    images: document.images.length,
    broken: [...document.images].filter(image => !image.naturalWidth || !image.alt).length,
    dead_links: [...document.links].filter(link => !document.querySelector(link.hash)).length,
    scripts: document.scripts.length - 1,
    text: document.body.innerText,
  }, "*");
}, 100));
</script>"""
_HOST = """<pre id="seen"></pre><script>
const seen = [];
addEventListener("message", event => {
  seen.push(event.data);
  document.getElementById("seen").textContent = JSON.stringify(seen);
});
</script>"""


def find_chromium(absent):
    names = ("chromium", "chromium-browser", "google-chrome")
    return next(filter(None, map(shutil.which, names)), None) or absent("no Chromium")


def inspect_page(chromium, page, folder, widths=(320, 1280)):
    """One dict of findings per width. Frames give widths below the browser's own minimum."""
    assert "Content-Security-Policy\" content=\"default-src 'none'" in page
    (folder / "page.html").write_text(page.replace("<head>", f"<head>{_PROBE}", 1), "utf-8-sig")
    frames = "".join(f'<iframe src="page.html" width={w} height=800></iframe>' for w in widths)
    (folder / "host.html").write_text(_HOST + frames)
    dom = subprocess.run(
        [
            *(chromium, "--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage"),
            *("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"),
            *(f"--user-data-dir={folder / 'profile'}", "--allow-file-access-from-files"),
            *("--virtual-time-budget=10000", "--dump-dom", (folder / "host.html").as_uri()),
        ],
        capture_output=True,
        encoding="utf-8",
        check=True,
        timeout=180,
    ).stdout
    seen = json.loads(html.unescape(re.search(r'<pre id="seen">(.*?)</pre>', dom, re.S)[1]))
    assert sorted(one["width"] for one in seen) == sorted(widths)
    return sorted(seen, key=lambda one: one["width"])
