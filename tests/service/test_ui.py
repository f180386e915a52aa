"""`jcc ui` in a real browser. Screenshots are left in the test's temporary folder."""

import re
import shutil
import signal

import psutil
import pytest

from tests.service.support import TABLE, alive, assert_loopback_only, finish, tracing

sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
NO_LOOKUPS = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@pytest.fixture(scope="module")
def ui(offline, shell, tmp_path_factory):
    """The URL that `jcc ui` prints, and its trace."""
    log = tmp_path_factory.mktemp("ui") / "strace"
    server = shell.but(*tracing(log)).start("ui")
    try:
        url = re.search(r"http://\S+", server.stdout.readline())
        assert url, server.stderr.read()
        started = psutil.Process(server.pid).children(recursive=True)
        yield url[0], log
    finally:
        server.send_signal(signal.SIGINT)
        finish(server)
    assert not alive(started)


@pytest.fixture
def page(offline, tmp_path):
    if not CHROMIUM:
        pytest.skip("there is no chromium on PATH")
    expect.set_options(timeout=40_000)
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=[NO_LOOKUPS])
        page = browser.new_page(viewport={"width": 1500, "height": 1100})
        page.set_default_timeout(40_000)
        # An older MLflow holds back some requests while the browser sees no network.
        page.add_init_script('Object.defineProperty(navigator, "onLine", {value: true})')
        yield page
        page.screenshot(path=tmp_path / "last.png")
        browser.close()


def test_it_lists_and_compares_runs_and_shows_branches_and_figures(page, shell, ui, tmp_path):
    solves = {
        name: shell.start(
            "solve", TABLE, "--set", f"name={name}", "--set", f"problem.alpha={alpha}"
        )
        for name, alpha in (("bold", 0.7), ("careful", 0.95))
    }
    for solve in solves.values():
        finish(solve)

    page.goto(ui[0])
    titles = "bold, safe-optimal, α=0.7", "careful, safe-optimal, α=0.95"
    for title in titles:
        expect(page.get_by_role("link", name=title, exact=True)).to_be_visible()
    expect(page.get_by_text("Group: careful")).to_be_visible()
    expect(page.get_by_role("gridcell", name="0.95", exact=True)).to_be_attached()
    page.screenshot(path=tmp_path / "list.png")

    for title in titles:
        row = page.get_by_role("row").filter(has=page.get_by_role("link", name=title, exact=True))
        row.get_by_role("checkbox").first.check()
    page.get_by_role("button", name="Compare").click()
    page.get_by_role("link", name="grid.cost_accepted").scroll_into_view_if_needed()
    metrics = page.get_by_role("grid").or_(page.get_by_role("table"))  # by MLflow's version
    for cost in ("3.325", "6.207"):
        expect(metrics.get_by_text(cost).first).to_be_visible()
    page.screenshot(path=tmp_path / "compare.png")

    page.goto(ui[0])
    page.get_by_role("link", name=titles[0], exact=True).click()
    expect(page.get_by_role("link", name="controller").first).to_be_visible()
    page.screenshot(path=tmp_path / "run.png")

    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("branches.csv", exact=True).click()
    expect(page.get_by_text(re.compile("^1: λ 0 to"))).to_be_visible()
    page.get_by_text("figures", exact=True).first.click()
    page.get_by_text("trajectories.png", exact=True).click()
    page.wait_for_function("[...document.images].some(image => image.naturalWidth > 400)")
    page.screenshot(path=tmp_path / "figure.png")


def test_it_uses_loopback_alone(ui):
    assert_loopback_only(ui[1])
