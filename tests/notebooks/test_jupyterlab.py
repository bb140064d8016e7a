"""The explorer and the daily work, in a real JupyterLab on localhost and in headless Chromium."""

import os
import re
import shutil
import subprocess
import sys
import time

import nbformat
import pytest
from playwright.sync_api import expect, sync_playwright

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]

pytestmark = pytest.mark.skipif(
    BROWSER is None, reason="the JupyterLab test needs Chromium on the PATH (apt install chromium)"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("lab")


@pytest.fixture(scope="module")
def address(folder):
    """What `gmlib lab --no-browser` prints, with none of the user's Jupyter settings."""
    folders = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    command = [
        *(sys.executable, "-m", "gmlib", "lab", folder, "--no-browser", "--allow-root"),
        *("--ip=127.0.0.1", "--ServerApp.port=0", "--LanguageServerManager.autodetect=False"),
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    environment, log = os.environ | dict.fromkeys(folders, str(folder / ".jupyter")), folder / "log"
    with log.open("w") as file, subprocess.Popen(command, env=environment, stderr=file) as server:
        try:
            deadline = time.monotonic() + 90
            while not (found := re.search(r"(http://127\S+token=\w+)\n", log.read_text())):
                assert server.poll() is None, log.read_text()
                assert time.monotonic() < deadline
                time.sleep(0.2)
            yield found[1]
        finally:
            server.terminate()


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=FLAGS)
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.set_default_timeout(90_000)
        expect.set_options(timeout=90_000)
        yield page
        browser.close()


def menu(page, name, command):
    page.get_by_role("menuitem", name=name, exact=True).click()
    page.locator(f'.lm-Menu-item[data-command="{command}"]').click()


def run_all(page, address, name):
    page.goto(address.replace("00_overview", name) + "&reset")
    page.get_by_text(re.compile(r"Python 3.*\| Idle")).wait_for()
    menu(page, "Run", "runmenu:run-all")


def drag(page, name, fraction):
    slider = page.locator(".widget-slider", has_text=name)
    track = slider.locator(".noUi-base").bounding_box()
    slider.locator(".noUi-handle").hover()
    page.mouse.down()
    page.mouse.move(track["x"] + fraction * track["width"], track["y"], steps=4)
    page.mouse.up()


@pytest.mark.slow
def test_moving_a_slider_changes_the_cost_and_the_picture(page, address, tmp_path):
    run_all(page, address, "10_explorer")
    status, pictures = page.locator(".widget-html-content").first, page.locator("img.widget-image")
    expect(status).to_have_text("Cost 194.546")
    expect(page.locator(".widget-slider").first).to_be_in_viewport()
    expect(page.locator(".widget-readout").first).to_have_text("0.005")
    page.screenshot(path=tmp_path / "1_start.png")
    expect(pictures.first).to_be_in_viewport(ratio=0.5)

    def picture(index):
        return pictures.nth(index).screenshot()

    before = picture(0)
    drag(page, "control limit", 0.6)
    expect(status).to_have_text(re.compile(r"Cost 183\.5\d\d"))
    assert picture(0) != before
    page.screenshot(path=tmp_path / "2_more_thrust.png")

    before, source = picture(1), pictures.nth(1).get_attribute("src")
    drag(page, "time step", 0)
    expect(pictures.nth(1)).not_to_have_attribute("src", source)
    assert picture(1) != before

    source = pictures.first.get_attribute("src")
    drag(page, "control limit", 0.3)
    expect(status).to_contain_text("No policy meets the requirements")
    expect(status).to_contain_text("control limit 6.50")
    assert pictures.first.get_attribute("src") == source
    expect(page.locator(".widget-html-content table")).to_have_count(0)
    page.screenshot(path=tmp_path / "3_infeasible.png")

    page.set_viewport_size({"width": 1024, "height": 768})
    pictures.first.scroll_into_view_if_needed()
    page.screenshot(path=tmp_path / "4_narrow.png")
    assert pictures.first.bounding_box()["width"] >= 500  # for 5.4 inches


@pytest.mark.slow
def test_the_explorer_says_that_it_was_interrupted(page, address, folder, tmp_path):
    notebook = nbformat.read(folder / "notebooks" / "10_explorer.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("horizon = 200"))  # for the next solve
    nbformat.write(notebook, folder / "notebooks" / "long.ipynb")
    run_all(page, address, "long")
    status = page.locator(".widget-html-content").first
    expect(status).to_have_text("Cost 194.546")
    page.locator(".widget-dropdown select").last.select_option("optimized")
    expect(status).to_have_text("Solving...")
    menu(page, "Kernel", "kernelmenu:interrupt")
    expect(status).to_contain_text("Interrupted")
    page.screenshot(path=tmp_path / "interrupted.png")


@pytest.mark.slow
def test_the_printed_address_opens_the_overview_and_a_link_its_section(page, address, tmp_path):
    page.goto(address)
    expect(page.locator("h1:visible").first).to_contain_text("Covariance steering")
    page.goto(address.replace("00_overview", "02_state_constrained") + "&reset")
    link = page.get_by_role("link", name="tightens every bound")
    page.locator("h1:visible").first.hover()
    while not link.is_visible():  # cells are attached as they come into view
        page.mouse.wheel(0, 400)
    link.click()
    expect(page.locator("h2:visible", has_text="Where we depart")).to_be_in_viewport()
    expect(page.locator(".jp-MarkdownViewer h1")).not_to_be_in_viewport()
    page.screenshot(path=tmp_path / "section.png")


@pytest.mark.slow
def test_a_solve_ticks_and_leaves_only_its_result_or_its_advice(page, address, folder, tmp_path):
    long = "gm.solve(gm.examples.paper(horizon=1000, control_limit=7))"
    weak = "limit = 6\ngm.solve(gm.examples.paper(control_limit=limit), progress=True)"
    cells = [nbformat.v4.new_code_cell(f"import gmlib as gm\n{source}") for source in (long, weak)]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    path = folder / "notebooks" / "mine.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), path)
    run_all(page, address, "mine")
    line = page.locator(".jp-OutputArea-output").first
    expect(line).to_contain_text("solving: 0 programs")
    first = line.inner_text()
    expect(line).not_to_have_text(first)
    assert line.inner_text().startswith("solving: 0 programs")
    page.screenshot(path=tmp_path / "ticking.png")
    menu(page, "Kernel", "kernelmenu:interrupt")
    page.get_by_text("KeyboardInterrupt").first.wait_for()
    page.locator(".jp-InputArea-editor").last.click()
    page.keyboard.press("Control+Enter")
    advice = page.locator(".jp-OutputArea-output", has_text="InfeasibleError")
    expect(advice).to_contain_text("limit = 6.49")
    assert advice.inner_text().splitlines()[-1].startswith("From line 3: gm.solve(")
    assert len(advice.inner_text().splitlines()) < 10
    advice.scroll_into_view_if_needed()
    page.screenshot(path=tmp_path / "advice.png")
    with page.expect_response(
        lambda response: response.request.method == "PUT" and "mine.ipynb" in response.url
    ):
        page.keyboard.press("Control+s")
    saved = [output for cell in nbformat.read(path, as_version=4).cells for output in cell.outputs]
    assert [output.get("ename") or output.data for output in saved] == [
        {},
        "KeyboardInterrupt",
        {},
        "InfeasibleError",
    ]
    menu(page, "Kernel", "kernelmenu:shutdown")
    page.get_by_text("No Kernel").first.wait_for()
    page.reload()
    expect(advice).to_contain_text("limit = 6.49")
    shown = "".join(page.locator(".jp-OutputArea-output").all_inner_texts())
    assert not re.search("solving:|model not found", shown, re.IGNORECASE)
    page.screenshot(path=tmp_path / "reopened.png")
