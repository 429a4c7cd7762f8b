"""A few of the sweep's problems. `python -m benchmarks.sweep` runs all."""

import pytest

from benchmarks import sweep
from benchmarks.sweep_problems import PROBLEMS, Problem


@pytest.mark.parametrize(
    "title",
    [
        "Interstitial, flexible, minimize: C in Au",
        "Vacancy, explore: Pd",
        "Stacking, rigid, explore: Pd(100)",
    ],
)
def test_a_search_converges_on_what_ase_finds(title):
    problem = PROBLEMS[title]
    result = problem.run()
    assert result.converged
    assert abs(problem.error(result, problem.truth())) <= problem.tolerance


def test_a_search_that_raises_is_counted_and_its_cause_shown(monkeypatch, capsys):
    def broken_space():
        raise IndexError("no such plane")

    problem = Problem("Stacking", "broken", broken_space, truth=lambda: 0.0, tolerance=0.02)
    monkeypatch.setitem(PROBLEMS, problem.title, problem)
    monkeypatch.setattr(sweep, "kept", lambda *key, compute: compute())
    rows = sweep.counted([problem.title], [sweep.judged(problem.title, reseed=0)])
    assert rows == [["Stacking", "`minimize`", 1, 1, 0, 0, 0], ["*All*", "", 1, 1, 0, 0, 0]]
    assert "IndexError: no such plane" in capsys.readouterr().out
