from jcc_dist.report import study


def test_values_that_differ_only_at_their_ends_are_separate_curves():
    files = [f"measurements/from-the-roof/{month}.csv" for month in ("may", "june")]
    summary = {"alpha": None, "simulated": {"safety": 0.9, "cost_safe": 1.0}}
    jobs = [
        {
            "name": "a",
            "values": {"grid.seed": seed, "system.disturbances": file},
            "summary": summary,
        }
        for file in files
        for seed in "123"
    ]
    legend = study.draw("a study", jobs).axes[-1].get_legend()
    labels = [text.get_text() for text in legend.get_texts()]
    assert labels == [f"system.disturbances={file}" for file in files]
