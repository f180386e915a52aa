"""How a run shows itself in a notebook."""

import shutil

import pytest

import jcc_dist as jcc
from tests.support import ROOT

MARKUP = "<script>alert(1)</script>"


def stored(name):
    return jcc.load_run(ROOT / "tests" / name)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("format-1/table", "safety on the finite model"),
        ("format-1/learned", "mean cost of safe episodes"),
        ("format-2/proved", "Proved: safety is between"),
        ("format-3/refined", "is certified on the system by simulation"),
    ],
)
def test_a_run_of_any_format_shows_its_claim(name, words):
    run = stored(name)
    html = run._repr_html_()
    assert words in html
    assert f"{run.summary['simulated']['safety']:.4f}" in html
    assert str(ROOT) not in html


def test_the_figure_is_inside_the_html_and_may_be_deleted(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "format-3" / "refined", tmp_path / "run")
    shutil.rmtree(folder / "figures", ignore_errors=True)
    assert "<img" not in jcc.load_run(folder)._repr_html_()

    (folder / "figures").mkdir()
    (folder / "figures" / "trajectories.png").write_bytes(b"PNG")
    assert 'src="data:image/png;base64,UE5H"' in jcc.load_run(folder)._repr_html_()


def test_warnings_and_names_are_shown_and_escaped(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "format-3" / "refined", tmp_path / "<b>run")
    run = jcc.load_run(folder)
    scenario = {"safety": 0.9, "safety_low": 0.8, "cost_safe": None}
    run.summary["warnings"] = [MARKUP]
    run.summary["simulated"] |= {
        "scenarios": [scenario | {"parameters": each} for each in ({}, {MARKUP: 1})],
        "replay": {"conditional": True, "doubts": [MARKUP]},
    }
    html = run._repr_html_()
    assert html.count("&lt;script&gt;") == 3
    assert "<script" not in html
    assert "<b>" not in html
    assert "conditionally certified on measured sequences" in html
