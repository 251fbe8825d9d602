import numpy as np
import pytest
from reference import distance, lyapunov_by_scipy, run_python

import sparsylv as sv
from sparsylv import gallery

PLUGIN = """
import numpy as np

class Diagonal:
    name = "diagonal"

    def estimate(self, structure):
        side = structure.left
        fits = structure.kind == "lyapunov" and side.storage == "sparse"
        return 1e-9 if fits and side.nonzeros == side.size else "A is not diagonal"

    def setup(self, equation, options):
        d = equation.A.diagonal()
        return lambda rhs, report: -rhs / (d[:, None] + d.conj())
"""


def test_auto_chooses_a_method_from_an_entry_point(tmp_path):
    (tmp_path / "diagonal_plugin.py").write_text(PLUGIN)
    metadata = tmp_path / "diagonal_plugin-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text(
        "Metadata-Version: 2.1\nName: diagonal-plugin\nVersion: 1.0\n"
    )
    (metadata / "entry_points.txt").write_text(
        "[sparsylv.methods]\ndiagonal = diagonal_plugin:Diagonal\nbroken = no_such_module:Method\n"
    )
    code = """
        import warnings, numpy as np, scipy.sparse as sp, sparsylv as sv
        with warnings.catch_warnings(record=True) as caught:
            solution = sv.solve(sv.Lyapunov(sp.diags_array([-1.0, -3.0]), np.full((2, 2), 12)))
        print(solution.method, solution.X.tolist(), "'broken'" in str(caught[0].message))
    """
    assert run_python(code, cwd=tmp_path).strip() == "diagonal [[6.0, 3.0], [3.0, 2.0]] True"


class Eager:
    """Underbids every method, and returns whatever it was told to."""

    name = "eager"

    def __init__(self, answer):
        self.answer = answer

    def estimate(self, structure):
        return 0.0

    def setup(self, equation, options):
        return lambda rhs, report: self.answer()


A, E, B = gallery.convection2d(6, 10)
EQUATION = sv.Lyapunov(A, sv.LowRank(B), E=E)
EXACT = lyapunov_by_scipy(A, E, B @ B.T)


@pytest.mark.parametrize("X", [EXACT * (1 + 1e-6), EXACT * np.nan, sv.LowRank(B)])
def test_a_wrong_answer_is_caught(registry, X):
    with pytest.raises(sv.ConvergenceError) as caught:
        sv.solve(EQUATION, method=Eager(lambda: X))
    assert caught.value.solution.residual > 1e-7
    sv.register_method(Eager(lambda: X))
    solution = sv.solve(EQUATION)
    assert "eager gave up" in solution.notes[0]
    assert distance(solution.X, EXACT) < 1e-9


@pytest.mark.parametrize("answer", [lambda: 1 / 0, lambda: None, lambda: np.eye(2)])
def test_a_faulty_plugin_warns_and_is_passed_over(registry, answer):
    sv.register_method(Eager(answer))
    with pytest.warns(RuntimeWarning, match="'eager' failed"):
        assert distance(sv.solve(EQUATION).X, EXACT) < 1e-9


def test_a_result_takes_the_form_of_the_right_hand_side():
    twisted = sv.LowRank(1j * EXACT, 1j * np.eye(36))
    X = sv.solve(EQUATION, method=Eager(lambda: twisted)).X
    assert X.V is X.U
    assert X.dtype == float
    X = sv.solve(sv.Lyapunov(A, B @ B.T, E=E), method=Eager(lambda: twisted)).X
    assert X.dtype == float
    assert np.array_equal(X, X.T)


def test_names_are_not_taken_over(registry):
    impostor = Eager(None)
    impostor.name = "adi"
    with pytest.raises(ValueError, match="taken"):
        sv.register_method(impostor)
    assert {"adi", "rational-krylov", "bartels-stewart"} <= set(sv.available_methods())


def test_explain():
    A, E, B = gallery.heat2d(100)
    report = sv.explain(sv.Lyapunov(A, sv.LowRank(B), E=E))
    assert report.method == "adi"
    assert report.structure.left.definite
    assert "dense" in report.verdicts["bartels-stewart"]
    assert all(words in str(report) for words in ("A X Eᴴ + E X Aᴴ + Q = 0", "rank 4", "declines"))


def test_symmetry_is_judged_to_rounding(rng):
    A, _, B = gallery.heat2d(10)
    for error, expected in [(2e-16, True), (1e-9, False)]:
        noisy = A.copy()
        noisy.data *= 1 + error * rng.uniform(-1, 1, A.nnz)
        assert sv.explain(sv.Lyapunov(noisy, sv.LowRank(B))).structure.left.hermitian == expected
