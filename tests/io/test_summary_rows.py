import pytest

import gmlib as gm

SAMPLES = [[7000.5 + i, 7.25] for i in range(4)]


def table(path, labels, place=0):
    rows = [["run", "r", "v"], *([label, *SAMPLES[i % 4]] for i, label in enumerate(labels))]
    turned = (row[place:] + row[:place] for row in rows)
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in turned))
    return path


@pytest.mark.parametrize("place", [0, 1], ids=["first column", "last column"])
@pytest.mark.parametrize("label", ["Std Dev", "Mittelwert", "P95", "25%", "3-sigma", ""])
def test_statistics_below_numbered_samples_are_refused_under_any_label(tmp_path, label, place):
    with pytest.raises(ValueError, match="row 6, .*summary"):
        gm.read_samples(table(tmp_path / "t.csv", [1, 2, 3, 4, label, "max"], place), ["r", "v"])


def test_and_below_samples_whose_names_hold_a_number(tmp_path):
    with pytest.raises(ValueError, match="row 4, .*summary"):
        gm.read_samples(table(tmp_path / "t.csv", ["run 1", "run 2", "median"]), ["r", "v"])


@pytest.mark.parametrize(
    "labels", [["nominal", 1, 2, 3], [1, "2b", 3, 4], ["2030-Jan-31", *["2030-Feb-01"] * 3]]
)
def test_labels_that_only_vary_are_samples(tmp_path, labels):
    assert gm.read_samples(table(tmp_path / "t.csv", labels), ["r", "v"]).tolist() == SAMPLES


def test_a_preamble_that_hides_the_header_is_pointed_out(tmp_path):
    (path := tmp_path / "t.txt").write_text("Site : 0.0,0.0,0.0\n****\nT, X,\n****\n1.5, 2.5,\n")
    with pytest.raises(ValueError, match="skip_rows"):
        gm.read_samples(path, ["X"])
