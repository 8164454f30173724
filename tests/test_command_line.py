import re

import pytest

from jaxsvi.__main__ import main


def test_report_and_figures(capsys, tmp_path):
    main(
        ["--example", "q2", "--n", "30", "--replicates", "2000", "--figures", str(tmp_path / "out")]
    )
    report = capsys.readouterr().out
    assert "[-0.52, 0.68]" in report
    ellipsoid, score = map(
        float, re.search(r"\n90% +(\S+) +(\S+) +\S+ \(184/200\)", report).groups()
    )
    assert (ellipsoid, score) == pytest.approx((0.875, 0.897), abs=0.025)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "q2_n30.png",
        "regions.png",
    ]


@pytest.mark.parametrize("arguments", [["--n", "1"], ["--replicates", "many"], ["--example", "e4"]])
def test_bad_options_are_named(capsys, arguments):
    with pytest.raises(SystemExit):
        main(arguments)
    assert f"argument {arguments[0]}" in capsys.readouterr().err
