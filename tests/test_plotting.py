import pytest

from tests.resumable import Run
from torch_gnr import plot_reports


@pytest.mark.parametrize(("name", "field"), [("full_batch", "loss"), ("gradient", "grad_norm")])
def test_the_panels_show_the_reports(tmp_path, name, field):
    reports = Run(name).train(0, 4)
    progress, gammas, costs = plot_reports(reports, tmp_path / "run.png").axes
    lines = [*progress.lines, *gammas.lines, *costs.lines]
    wanted = [[getattr(r, key) for r in reports] for key in (field, "gamma", "trials", "products")]
    assert [list(line.get_ydata()) for line in lines] == wanted
    assert (tmp_path / "run.png").stat().st_size > 5000


@pytest.mark.parametrize("reports", [[], [None]])
def test_it_needs_reports(reports):
    with pytest.raises(ValueError, match="last_step"):
        plot_reports(reports)


def test_each_parameters_steps_are_drawn_beside_gamma(tmp_path):
    reports = Run("gradient").train(0, 4)
    (lines,) = plot_reports(reports, tmp_path / "run.png").axes[1].collections
    drawn = [tuple(segment[:, 1]) for segment in lines.get_segments()]
    assert drawn == list(zip(*(report.relative_steps for report in reports), strict=True))
