"""What the notebooks' figures plot, since nbval ignores images."""

import re
from pathlib import Path

import drawn
import nbformat
import numpy as np
import pytest
import reference_cases

import gmlib as gm
from gmlib.command import notebook_runs

FIGURES = Path(__file__).parents[2] / "figures"
BLOCKED, FREE = [(10.5, 2.5), (3, 2.1)], [(10.5, 2.8), (3, 1.9)]  # beside each wall


@pytest.fixture
def run(monkeypatch, tmp_path, no_screen):
    """Run a notebook's cells here. Returns its variables, and the axes of each saved figure."""

    def run(number, **parameters):
        figures, variables = {}, {}
        monkeypatch.chdir(notebook_runs.FOLDER)
        monkeypatch.setattr(
            gm.plots, "save", lambda f, _, name: figures.update({name: np.ravel(f)[0].figure.axes})
        )
        for cell in nbformat.read(notebook_runs.find(number), as_version=4).cells:
            if cell.cell_type == "code":
                exec(cell.source, variables)
            if "parameters" in cell.metadata.get("tags", ()):
                assert set(parameters) <= set(variables)
                variables.update(parameters, output_dir=tmp_path)
        marked = set(re.findall(r"`(\w+)`", variables["caveat"]))
        assert marked - {"samples"} == set(parameters) - {"samples"}
        for name, axes in figures.items():
            assert any(ax.get_xlabel() for ax in axes)
            assert {file.suffix for file in FIGURES.glob(f"{name}.*")} == {".png", ".pdf"}
        return variables, figures

    return run


def assert_shows_the_corridor(ax):
    assert all(drawn.is_shaded(ax, point) for point in BLOCKED)
    assert not any(drawn.is_shaded(ax, point) for point in FREE)
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_aspect()) == ((2, 11), (-2, 7), 1)


def share_outside(ax):
    return np.any(drawn.runs(ax) @ [1.3, -1] > 11, axis=1).mean()


def test_overview(run):
    left, _ = run("00", horizon=10, samples=50)[1]["overview"]
    assert drawn.runs(left).shape == (50, 11, 2)
    assert drawn.is_shaded(left, (2, 1.42))
    np.testing.assert_allclose(drawn.line(left, "mean")[[0, -1]], [[0, 0], [5, 0]], atol=1e-5)


@pytest.mark.parametrize(
    ("number", "name", "outside"),
    [(1, "fig1_unconstrained_state", 0.226), (2, "fig2_state_constrained", 0)],
)
def test_figures_1_and_2(run, number, name, outside):
    left, right = run(str(number))[1][name]
    assert_shows_the_corridor(left)
    assert drawn.runs(left).shape == (1000, 21, 2)
    assert share_outside(left) == pytest.approx(outside, rel=0.15, abs=0.005)
    ends = drawn.line(left, "mean")[[0, -1]]
    np.testing.assert_allclose(ends, [[4.1, -0.25], [8, 5.5]], atol=1e-5)
    published = reference_cases.read("published_feedforward")[f"figure_{number}"]
    feedforward = drawn.line(right, r"feedforward $\|v_k\|$")[::2, 1]
    np.testing.assert_allclose(feedforward, published, atol=0.025)
    assert set(drawn.line(right, "bound")[:, 1]) == {6.5}
    assert 6 < np.quantile(drawn.runs(right)[..., 1].max(axis=1), 0.99) <= 6.5


def test_figure_3(run, uniform):
    *panels, _ = run("03")[1]["fig3_density_evolution"]
    for ax, step in zip(panels, range(0, 21, 4), strict=True):
        assert_shows_the_corridor(ax)
        image = ax.images[0]
        assert (ax.get_title(), image.get_clim()) == (f"$k = {step}$", (1e-5, 10))
        density, grid = image.get_array(), np.linspace(2, 11, len(image.get_array()))
        mass = density.sum(axis=0) * (grid[1] - grid[0]) ** 2
        assert [mass.sum(), mass @ grid] == pytest.approx([1, uniform.states[step].mean[0]], 1e-3)


def test_figures_4_and_5(run, uniform, ira):
    variables, figures = run("04", samples=200)
    np.testing.assert_allclose(variables["sigma"], [0.018, 0.026, 0.030], atol=1e-3)
    for ax, solution in zip(figures["fig4_ira_comparison"], (uniform, ira), strict=True):
        assert (ax.get_xlim(), ax.get_ylim()) == ((6.4, 10.6), (-1, 2))
        np.testing.assert_allclose(drawn.line(ax, "nominal"), solution.nominal[:, :2], atol=1e-3)
    steps, costs = drawn.line(figures["fig5_ira_history"][0], "cost").T
    assert (steps[0], *costs[[0, 1, -1]]) == pytest.approx((1, 194.546, 185.545, 183.55), abs=0.01)


def test_figure_6(run):
    variables, figures = run("05", samples=200)
    assert variables["loose"].cost == pytest.approx(variables["solution"].cost, rel=1e-6)
    left, right = figures["fig6_norm_cost"]
    assert_shows_the_corridor(left)
    sizes = drawn.runs(right)[:, ::2, 1].mean(axis=0)
    assert sizes[[0, 1, 2, 19]].min() > 5.5  # burn, coast, burn
    assert sizes[10:17].max() < 0.6


def test_audit(run):
    variables, figures = run("06", samples=20_000)
    law = gm.GaussianMixture([0.3, 0.7], [[5, 2], [0, -6]], [[[1, 0.6], [0.6, 0.5]], np.eye(2) / 9])
    counted = np.mean(np.linalg.norm(law.sample(400_000, 0), axis=1) > 6.5)
    assert variables["exact_risk"](law) == pytest.approx(counted, rel=0.02)
    true = figures["audit_risk"][0].lines[1].get_xdata()
    assert (true[0], true[2]) == pytest.approx((1.8e-4, 3.0e-3), rel=0.05)
    reported, burned = (line.get_xdata() for line in figures["audit_fuel"][0].lines)
    assert list(reported) == pytest.approx([45.955, 46.096], abs=1e-3)
    assert burned[1] < 46.3 < 47.5 < burned[0]
    pooled, exact, gaussian = (line.get_xdata() for line in figures["audit_terminal_law"][0].lines)
    np.testing.assert_allclose(exact[1:], gaussian[1:], rtol=0.06)
    assert pooled[-1] > 1.25 * gaussian[-1]


@pytest.mark.slow
def test_allocations(run):
    variables, figures = run("07", horizon=8, grids=[6], samples=10)
    ax, solutions = figures["allocations_effort"][0], variables["solutions"]
    for name in ("uniform", "ira", "optimized"):
        excess = solutions[name].cost - solutions["optimized"].lower_bound
        assert drawn.line(ax, name).tolist() == [[solutions[name].solves, excess]]
    even, _, optimized = (
        ax.collections[0].get_array() for ax in figures["allocations_risk_map"][:3]
    )
    np.testing.assert_allclose(even[:, 0], np.repeat([0.3, 0.4, 0.3], 2) / 16)
    assert optimized.sum() == pytest.approx(1, abs=0.01)
    assert optimized.max() > 0.2


def test_rendezvous_with_another_samples_file(run, tmp_path):
    particles = gm.read_samples(notebook_runs.FOLDER / "data" / "rendezvous_cloud.csv")[:200]
    np.save(tmp_path / "mine.npy", particles)
    changes = {"samples_file": tmp_path / "mine.npy", "kernels": 2, "thrust_limit": 0.02}
    figures = run("08", horizon=4, **changes)[1]
    cloud = figures["rendezvous_cloud"][0].collections[0].get_offsets()
    paths = drawn.runs(figures["rendezvous_flight"][0])
    np.testing.assert_array_equal(cloud, particles[:, [1, 0]])
    np.testing.assert_array_equal(paths[:, 0], particles[:, [1, 0]])
    np.testing.assert_allclose(paths[:, -1].mean(axis=0), [-30, 0], atol=0.3)
    ends = drawn.parts(figures["rendezvous_flight"][1], "ends")[0].get_offsets()
    np.testing.assert_array_equal(ends, paths[:, -1])
    assert drawn.line(figures["rendezvous_flight"][0], "target").tolist() == [[-30, 0]]
    radial = figures["rendezvous_thrust"][0]
    assert (radial.get_xlim(), radial.get_ylabel()) == ((0, 600), "radial [m/s²]")
    assert gm.load(tmp_path / "rendezvous_policy.npz").policy.gains.shape == (2, 4, 3, 6)


@pytest.mark.slow
def test_rendezvous_runs_on_where_one_gaussian_has_no_policy(run, capsys):
    variables, _ = run("08", horizon=4, thrust_limit=0.01)
    assert list(variables["table"]) == ["mixture"]
    assert "taken as one Gaussian: No policy" in capsys.readouterr().out


@pytest.mark.slow
def test_mixture_target(run):
    free, constrained = run("09", horizon=8, control_limit=7.0, samples=500)[1]["mixture_target"]
    assert_shows_the_corridor(constrained)
    assert share_outside(constrained) < 0.01 < 0.2 < share_outside(free)
    assert np.mean(drawn.runs(constrained)[:, -1, 0] < 8) == pytest.approx(0.45, abs=0.06)


@pytest.mark.slow
def test_lander(run):
    variables, figures = run("13", samples=200)
    side, thrust = figures["lander_descent"]
    slope = 1000 * np.tan(np.radians(20))
    assert drawn.is_shaded(side, (1000, slope - 10))
    assert not drawn.is_shaded(side, (1000, slope + 10))
    assert {line.get_ydata()[0] for line in thrust.lines if line.get_label() == "bound"} == {3, 10}
    sizes = drawn.runs(thrust)[:, ::2, 1]
    assert sizes[:, [0, -1]].min() > 8 > 3.5 > sizes[:, 11].max()
    delta_v, bound = 2 * sizes.sum(axis=1), 2 * variables["solution"].cost
    marks = [line.get_xdata()[0] for line in figures["lander_outcome"][1].lines[-3:]]
    assert marks == pytest.approx([delta_v.mean(), np.quantile(delta_v, 0.99), bound])


@pytest.mark.slow
def test_obstacles(run):
    split, lumped = run("14", horizon=16, samples=300)[1]["obstacles"]
    means = np.vstack([line.get_xydata() for line in drawn.parts(split, "mean")])
    assert len(means) == 3 * 17
    assert not any(drawn.is_shaded(split, point) for point in means)
    for ax, share in ((split, 0.4), (lumped, 0)):
        assert all(drawn.is_shaded(ax, point) for point in [(5, 1.6), (5.5, 2.8), (4.5, -2.8)])
        assert not any(drawn.is_shaded(ax, point) for point in [(5, 1.8), (4.5, -2.6)])
        abreast = np.array([np.interp(5, *path.T) for path in drawn.runs(ax)])
        assert np.mean(abreast > 0) == pytest.approx(share, abs=0.07)
        assert np.abs(abreast - 0.1).min() > 1.4


@pytest.mark.slow
def test_orbit_raising(run):
    changes = {"checked_kernels": [], "plain_kernels": [3], "state_risk": 0.01}
    variables, figures = run("15", horizon=15, samples=500, **changes)
    orbit, slot = figures["orbit_flight"][0], variables["target"].mean
    case = reference_cases.problem("phasing")
    np.testing.assert_allclose(slot, case.target.mean, atol=1e-4)
    np.testing.assert_allclose(variables["fits"][5].covariance, case.initial.covariance, atol=6e-4)
    assert drawn.is_shaded(orbit, (0.85, 0))
    assert len(np.unique(drawn.parts(orbit, "cloud")[0].get_facecolors(), axis=0)) == 5
    x, y = np.array(drawn.parts(orbit, "cloud")[0].get_offsets()).T
    assert np.hypot(x, y) == pytest.approx(1, abs=0.025)
    assert np.degrees(np.ptp(np.arctan2(y, x))) == pytest.approx(30, abs=0.5)
    flown, predicted = (dots.get_offsets() for dots in figures["orbit_one_gaussian"][1].collections)
    assert np.abs(predicted - slot[:2]).max() < 0.05 < np.linalg.norm(flown.mean(0) - slot[:2])
    assert figures["orbit_check"][2].patches[2].get_width() == variables["flown"].second_moment
    _, moments, fuel = figures["orbit_kernels"]
    (_, one), (_, three) = drawn.line(moments, "plain linearisation")
    assert one > 10 * three > 100 * drawn.line(moments, "gm.solve")[0, 1]
    burned = 2.4 * np.pi / 15 * variables["runs"].fuel.mean()
    assert drawn.line(fuel, "gm.solve")[0] == pytest.approx([5, burned])
    transfer = np.sqrt(2 / 2.3) * np.array([1.3**0.5, 1.3**-0.5])  # the speeds of Hohmann's
    assert 1 < burned / (transfer[0] - 1 + 1.3**-0.5 - transfer[1]) < 1.1


@pytest.mark.slow
def test_mars_entry(run):
    variables, figures = run("17", horizon=10, pressure_limit=18, heat_limit=70, samples=300)
    (corridor,), (ground,) = figures["entry_corridor"], figures["entry_ellipse"]
    speed, height = drawn.line(corridor, "limit on the dynamic pressure").T
    assert 0.02 * np.exp(-height / 11.1) * (1e3 * speed) ** 2 / 2 == pytest.approx(18e3)
    speed, height = drawn.line(corridor, "limit on the heat rate").T
    heat = 1.9027e-8 * np.sqrt(0.02 * np.exp(-height / 11.1) / 1.125) * (1e3 * speed) ** 3
    assert heat == pytest.approx(70)
    ends = drawn.parts(ground, "ends")[0].get_offsets()
    np.testing.assert_array_equal(ends, variables["guided"].states[:, -1, 1:3])
    assert ground.collections[0].get_offsets()[:, 0].std() > 2 * ends[:, 0].std()


@pytest.mark.slow
def test_sweep(run):
    by_risk, by_limit = run("11", horizon=6, risks=[0.01, 0.1], limits=[4.0, 7.0])[1]["sweep"]
    expected = gm.solve(gm.examples.paper(horizon=6, state_risk=0.1)).cost
    assert drawn.line(by_risk, "uniform")[1] == pytest.approx([0.1, expected])
    assert [band.get_x() + band.get_width() for band in by_limit.patches] == pytest.approx([4, 4])
    assert [t.get_text() for t in by_limit.texts] == ["uniform: no policy", "optimized: no policy"]
    assert np.isnan(drawn.line(by_limit, "uniform")[0, 1])
    assert not by_risk.patches
    costs = [drawn.line(by_limit, name)[1, 1] for name in ("lower bound", "optimized", "uniform")]
    assert costs == sorted(costs)


def test_derivation(run):
    """The stored notebook has the paper's example. This one is short, with another beta."""
    variables, figures = run("12", horizon=6, beta=0.5, samples=20_000)
    library = gm.solve(gm.examples.paper(horizon=6), gm.IRA(beta=0.5, tolerance=0.01))
    np.testing.assert_allclose(variables["costs"], library.history, rtol=1e-5)
    for ax in figures["derivation_gains"]:
        typed, ours = np.reshape([line.get_ydata() for line in ax.lines], (3, 2, 6)).swapaxes(0, 1)
        np.testing.assert_allclose(typed, ours, atol=0.01)
    for name, simulated in variables["simulated"].items():
        assert simulated == pytest.approx(variables[name].value, rel=0.01)
    before, after = (ax.patches[0].get_data().values for ax in figures["derivation_smoothing"])
    assert after[-1] < 0.8 * before[-1]


@pytest.mark.parametrize("number", ["04", "07", "12"])
@pytest.mark.slow
def test_comparisons_with_uniform_risk_run_where_it_has_no_policy(run, number):
    changes = {"grids": [6]} if number == "07" else {"allocation": "optimized"}
    variables, _ = run(number, horizon=6, control_limit=5.6, samples=100, **changes)
    if number == "12":
        assert variables["costs"][0] == pytest.approx(variables["library"].cost, rel=1e-5)
    else:
        assert list(variables["solutions"]) == ["optimized"]


@pytest.mark.slow
def test_the_explorer_keeps_the_paths_in_frame_and_drops_a_stale_table(run):
    variables, _ = run("10", horizon=6, control_limit=10.0, samples=100)
    variables["settings"]["right_wall"].value = 13
    variables["settings"]["target_x"].value = 10.5
    points = variables["solution"].simulate(100, seed=0).states[..., :2]
    low, high = variables["view"]["limits"].T
    assert points[..., 0].max() > 11
    assert np.all((low < points) & (points < high))
    assert "corridor" in variables["summary"].value
    variables["settings"]["control_limit"].value = 4
    assert "No policy" in variables["status"].value
    assert variables["summary"].value == ""


def test_the_explorer_starts_without_a_policy_and_its_advice_can_be_followed(run):
    variables, _ = run("10", horizon=6, control_limit=4.0, samples=100)
    advice = variables["status"].value
    assert (variables["pictures"].children, variables["still"]) == ((), {})
    assert not re.search(r"pictures|constraints\[|=", advice)
    variables["settings"]["control_limit"].value = float(re.search(r"limit ([\d.]+)", advice)[1])
    assert variables["status"].value.startswith("<b>Cost")
    assert variables["solution"].problem.constraints[0].risk == 0.005
    assert all(picture.value for picture in variables["pictures"].children)


def test_the_papers_frame_grows_with_the_paths(run):
    left, _ = run("01", horizon=6, control_limit=4.6, samples=300)[1]["fig1_unconstrained_state"]
    assert 11 < drawn.runs(left)[..., 0].max() <= left.get_xlim()[1]
