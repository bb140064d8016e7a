"""What `plots.save` and an animation write, and where."""

import numpy as np
import pytest
from matplotlib.animation import writers
from matplotlib.figure import Figure

import gmlib as gm


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    gm.plots.save(Figure(), "~/figures", "empty")
    written = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*")}
    assert written == {"figures", "figures/empty.png", "figures/empty.pdf"}


def test_a_pdf_has_truetype_fonts_and_300_dots_to_the_inch(tmp_path):
    figure = Figure(figsize=(2, 1))
    ax = figure.add_axes((0, 0, 1, 1))
    ax.imshow([[0, 1]], aspect="auto")
    ax.text(0, 0, r"step $\|u_k\|$")
    gm.plots.save(np.array([ax]), tmp_path, "page")
    pdf = (tmp_path / "page.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    assert b"/Width 600" in pdf
    assert b"Date" not in pdf


@pytest.fixture
def animation():
    ends = gm.Gaussian(0, 0.01), gm.Gaussian(1, 0.01)
    return gm.plots.animate_density(gm.solve(gm.Problem(gm.LinearSystem(1, 1), 2, *ends)))


def contents(folder):
    return {
        p.relative_to(folder).as_posix(): p.is_dir() or p.read_bytes() for p in folder.rglob("*")
    }


@pytest.mark.parametrize("writer", writers.list())
def test_an_interrupted_animation_keeps_the_old_files(animation, writer, tmp_path):
    def interrupt(frame, _):
        if frame == 2:
            raise KeyboardInterrupt

    path = tmp_path / ("density.html" if writer == "html" else "density.gif")
    path.write_bytes(b"an older file")
    (tmp_path / "density_frames").mkdir()
    (tmp_path / "density_frames" / "frame0000000.png").write_bytes(b"an older frame")
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        animation.save(path, writer, progress_callback=interrupt)
    assert contents(tmp_path) == before


def test_an_animation_that_fills_the_disk_keeps_the_old_file(animation, tmp_path):
    resource = pytest.importorskip("resource")
    (tmp_path / "density.gif").write_bytes(b"an older file")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            animation.save(tmp_path / "density.gif", writer="pillow")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == {"density.gif": b"an older file"}


def test_an_animated_page_replaces_the_old_one_and_finds_its_frames(animation, tmp_path):
    (page := tmp_path / "density.html").write_text("an older file")
    page.chmod(0o640)
    mode = page.stat().st_mode
    animation.save(str(page), writer="html")
    frames = {f"density_frames/frame000000{k}.png" for k in range(3)}
    assert set(contents(tmp_path)) == {"density.html", "density_frames", *frames}
    assert '"density_frames/frame"' in page.read_text()
    assert page.stat().st_mode == mode
    with pytest.raises(FileNotFoundError, match="there is no folder"):
        animation.save(tmp_path / "nowhere" / "density.gif")
