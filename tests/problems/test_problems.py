import control
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import azopg_jax as az

A, B = np.array([[0.0, 1], [-2, -3]]), np.array([[0.0], [1]])


@pytest.mark.parametrize(
    "form",
    [np.ndarray.tolist, jnp.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix, np.int8],
)
def test_any_array_type_gives_the_same_float64_plant(form):
    problem = az.LQR(form(A), form(B), form(np.eye(2)), 1)
    assert problem.A.dtype == np.float64
    assert (problem.A.tolist(), problem.B.tolist()) == (A.tolist(), B.tolist())


@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace])
def test_state_space_systems(make):
    problem = az.LQR.from_system(make(A, B, [[1, 0]], 0), Q=2, R=3)
    assert (problem.A.tolist(), problem.B.tolist()) == (A.tolist(), B.tolist())
    assert problem.dt is None
    assert az.LQR.from_system(make(A, B, [[1, 0]], 0, dt=0.05)).dt == 0.05
    assert az.LQR.from_system(make(A, B, [[1, 0]], 0, dt=True)).dt == 1
    with pytest.raises(az.InputError, match="to sample a system"):
        az.LQR.from_system(make(A, B, [[1, 0]], 0), dt=0.05)
    with pytest.raises(az.InputError, match="from_system"):
        az.LQR(make(A, B, [[1, 0]], 0), 1, 1)


def test_a_transfer_function_is_refused():
    with pytest.raises(az.InputError, match="state-space"):
        az.learn(control.tf(1, [1, 1]))


@pytest.mark.parametrize("b", [[0, 1], [[0, 1]], [[0], [1]]])
@pytest.mark.parametrize("q", [2, [2, 2], [[2], [2]], [[2, 0], [0, 2]]])
def test_short_forms(b, q):
    problem = az.LQR(A, b, q, 3, initial_gain=[1, 2])
    assert problem.B.tolist() == B.tolist()
    assert (problem.Q.tolist(), problem.R.tolist()) == ([[2, 0], [0, 2]], [[3]])
    assert problem.initial_gain.tolist() == [[1, 2]]


def test_default_weights_are_announced(caplog):
    assert az.LQR(A, B).Q.tolist() == [[1, 0], [0, 1]]
    assert "No Q was given" in caplog.text
    assert "No R was given" in caplog.text


def test_round_off_asymmetry_is_accepted_at_any_scale():
    Q = az.LQR(A, B, 1e12 * np.array([[1, 0.5], [0.5 + 1e-15, 1]]), 1).Q
    assert Q[0, 1] == Q[1, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((A, B, 1, -1), "R must be positive definite"),
        ((A, np.eye(2), 1, [[1, 1], [1, 1]]), "R must be positive definite"),
        ((A, B, 1e-12 * np.array([[1, 1], [0, 1]]), 1), "Q must be symmetric"),
        ((A, B, np.eye(3), 1), "Q must be 2×2.*3×3"),
        ((A[:1], B, 1, 1), "A must be square.*1×2"),
        ((A, np.ones((3, 2)), 1, 1), "B must have 2 rows.*Transpose"),
        (([[0, np.nan], [0, 0]], B, 1, 1), "A is not finite at row 1, column 2"),
        ((A + 1j, B, 1, 1), "A is complex"),
        (([[0, 1], [0]], B, 1, 1), "rows of A differ"),
        (("A", B, 1, 1), "A must hold numbers"),
        ((A, [], 1, 1), "B is empty"),
        ((scipy.sparse.eye_array(10**6), B, 1, 1), "past the limit"),
    ],
)
def test_bad_matrices_are_refused_by_name(arguments, message):
    with pytest.raises(az.InputError, match=message):
        az.LQR(*arguments)


def test_the_mass_spring_damper_is_the_papers():
    problem = az.mass_spring_damper(3)
    T = [[2, -1, 0], [-1, 2, -1], [0, -1, 2]]
    assert problem.A[3:].tolist() == (-np.hstack([T, T])).tolist()
    assert problem.A[:3].tolist() == problem.B.T.tolist() == np.eye(3, 6, 3).tolist()


@pytest.mark.parametrize(
    "make",
    [
        lambda: az.Paper(radius=0),
        lambda: az.Paper(step_size=float("nan")),
        lambda: az.Paper(batch_size=2.5),
        lambda: az.Threads(workers=0),
        lambda: az.Threads(slow_share=2),
        lambda: az.Simulated(distribution="normal"),
        lambda: az.Diffrax(solver="rk4"),
        lambda: az.Stop(gap="small"),
        lambda: az.learn(az.LQR(A, B, 1, 1), seed=-1),
        lambda: az.learn(az.LQR(A, B, 1, 1), method=az.Paper(batch_size=10**9)),
        lambda: az.learn(az.LQR(A, B, 1, 1), method="papre"),
        lambda: az.learn(az.LQR(A, B, 1, 1), optimizer="adam"),
        lambda: az.learn(az.Simulator(max, [0]), precision="float32"),
        lambda: az.learn(az.LQR(-A, B, 1, 1), method="paper"),
    ],
)
def test_bad_settings_are_refused_with_a_remedy(make):
    with pytest.raises(az.InputError, match=r"Set it|Choose from|[Uu]se method="):
        make()
