"""Both pages in headless Chromium."""

import shutil

import pytest
from helpers import edit_sidecar

import qmrifit
from qmrifit.simulate import Scanner

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
]
MARKUP = '<img src="absent.png"><script>document.title = "run"</script>'
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    raw, out = tmp_path_factory.mktemp("raw"), tmp_path_factory.mktemp("out")
    for label in ("01", "02", "03"):
        scanner = Scanner(raw, label, shape=(16, 18, 16), snr=60)
        for path in scanner.vfa(flips=(3, 10, 20)).files:
            edit_sidecar(path, Manufacturer=MARKUP if label == "01" else "Other")
        scanner.megre()
        scanner.write_truth()
    result = qmrifit.run(raw, out, uncertainty=True, nprocs=1)
    assert result.exit_status == 0
    qmrifit.run(raw, out, "group", derivatives=raw / "derivatives/truth")
    return out


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)
        yield browser
        browser.close()


@pytest.mark.parametrize("name", ["sub-01.html", "group.html"])
def test_a_page_works_offline_without_errors(browser, pages, name):
    page, complaints, requests = (
        browser.new_page(offline=True, viewport={"width": 800, "height": 600}),
        [],
        [],
    )
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto((pages / name).as_uri())
    page.evaluate("document.querySelectorAll('details').forEach(item => item.open = true)")
    assert MARKUP in page.inner_text("main")
    assert page.locator("script, img").count() == 0
    assert page.locator("svg.chart").count() >= 6
    assert page.evaluate("document.documentElement.scrollWidth") <= 800
    for target in page.eval_on_selector_all("a", "links => links.map(link => link.getAttribute('href'))"):
        assert (
            page.locator(f'[id="{target[1:]}"]').count() if target[0] == "#" else (pages / target).is_file()
        )
    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == [(pages / name).as_uri()]
