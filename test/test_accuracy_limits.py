from tools.accuracy import breaches


def test_a_figure_that_is_over_its_limit_missing_or_not_a_number_is_a_breach():
    figures = {"at": 1.0, "over": 1.01, "nan": float("nan")}
    found = breaches(figures, dict.fromkeys([*figures, "missing"], 1.0))
    assert [line.split()[0] for line in found] == ["over", "nan", "missing"]
