"""The .m reader gives the right matrices or a message, and never runs anything."""

import random

import numpy as np
import pytest

import azopg_jax as az

PLANT = "A = [0 1; -2 -3];\nB = [0; 1];\n"


@pytest.fixture
def load(tmp_path):
    def read(text, **options):
        (tmp_path / "p.m").write_text(text)
        return az.load_plant(tmp_path / "p.m", **options)

    return read


def test_a_course_script(load):
    problem = load(
        "clear; clc; close all\nm = 2; k = 4;  % kg; N/m\nA = [0 1; -k/m 0];\nB = [0 1/m]';\n"
        "Q = diag([10 1]);\nR = eye(1);\n[K, S, E] = lqr(A, B, Q, R)\nt = 0:1e-4:10;\n"
        "for i = 1:3, x(i) = i; end\nplot(t, t'), hold on\ntitle('100% done; A = 1')\n"
    )
    assert [getattr(problem, name).tolist() for name in "ABQR"] == [
        [[0, 1], [-2, 0]],
        [[0], [0.5]],
        [[10, 0], [0, 1]],
        [[1]],
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A = [1 -2; 3 - 4, 5]", [[1, -2], [-1, 5]]),
        ("x = 2; A = [x (1); -x^2 2^-1]", [[2, 1], [-4, 0.5]]),
        ("A = [[1;2] [3 4]']", [[1, 3], [2, 4]]),
        ("A = [1, ... first\n 2 % second\n 3 4\n]", [[1, 2], [3, 4]]),
        ("A = zeros(2); A(1, 2) = 5; A(end, :) = [6; 7]; A(1) = A(4)", [[7, 5], [6, 7]]),
        ("clear A; A(2, 2) = 3", [[0, 0], [0, 3]]),
        ("p.k = 4; p.name = 'rig'; A = blkdiag(p.k, sqrt(p.k))", [[4, 0], [0, 2]]),
        ("M = [2 0; 0 4]; A = -M \\ A / inv(M)", [[0, -2], [1, 3]]),
        ("[n, m] = size(B); A = n * eye(size(A)) + m * ones(n)", [[3, 1], [1, 3]]),
        ("A = diag(1:2).^2 + kron([1 0], [0; cosd(60)])", [[1, 0], [0.5, 4]]),
        ("%{\nA = 1\n%{\n%}\nA = 2\n%}\nA = A'", [[0, -2], [1, -3]]),
        ("data = load('x.mat'); if data.on, disp(A), end", [[0, 1], [-2, -3]]),
        ("return\nA = 0", [[0, 1], [-2, -3]]),
        ("function y = f(x)\n if x, A = 1; end\n A = 2;\nend\nA = A^2", [[-2, -3], [6, 7]]),
    ],
)
def test_arithmetic_as_in_matlab(text, expected, load):
    np.testing.assert_allclose(load(PLANT + text).A, expected, atol=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "A = expm(A)",
        "A += 1",
        "A++",
        "x = --A(1)",
        "[A, B] = ssdata(sys)",
        "if x, A = 2 * A; end",
        "if (x) A(1) = 2; end",
        "if x, else A = 2 * A; end",
        "for A = 1:3, end",
        "for k = 1:2\nif k, end\nB(k) = k;\nend",
        "if x, return, end\nA = 2 * A",
        "load other.mat",
        "more_settings",
        "eval('A = 2 * A')",
        "x = evalc('A = 2 * A')",
        "syms A",
        "clear -regexp A",
        "A(1, :) = []",
        "A = sqrt(A)",
        "A(1) = 2i",
        "A = A / 0",
        "Q = C' * C",
        "k = 1; k = input('k'); R = k",
        "p.k = 1; p = f(p); R = p.k",
        "A = zeros(1e5)",
        "A = " + "(" * 5000 + "1" + ")" * 5000,
        "A = ones(2000);" + " A = A * A / 2000;" * 50,
    ],
    ids=lambda text: text[:30],
)
def test_whatever_could_change_a_matrix_is_refused_by_its_line(text, load):
    with pytest.raises(az.InputError, match=r"Line [3-6] is not a plain assignment"):
        load(PLANT + text)


def test_a_resistance_is_no_weight(load):
    motor = "R = 8.4; L = 0.5; a = R / L;\nA = [0 1; 0 -a]; B = [0; 1 / L];\n"
    assert (load(motor).R.item(), load(motor + "R = 3").R.item()) == (1, 3)


@pytest.mark.parametrize("text", ["K = dlqr(A, B, 1, 1)", "sys = ss(A, B, [1, 0], 0, h)"])
def test_a_discrete_time_design_is_questioned(text, load):
    with pytest.raises(az.InputError, match="discrete-time"):
        load(PLANT + text)
    assert load(PLANT + "sys = ss(A, B, [1, 0], 0)").n == 2


def expression(choose, depth):
    """A random 2×2 expression: its text, its value by NumPy, and how tightly it binds."""

    def operand(binding):
        text, value, own = expression(choose, depth - 1)
        return text if own >= binding and choose.random() < 0.8 else f"({text})", value

    def pad(sign):
        return choose.choice([sign, f" {sign} ", f"{sign} "])

    kind = choose.randrange(9) if depth else 0
    if kind == 0:
        entries = [choose.choice(["2", "-3", ".5", "1e-1", "-1.5E0", "+4.", "k"]) for _ in range(4)]
        gap, row = choose.choice([" ", ",", " , ", " ...\n "]), choose.choice([";", "\n", "; %;\n"])
        value = np.reshape([float(entry.replace("k", "7")) for entry in entries], (2, 2))
        return f"[{gap.join(entries[:2])}{row}{gap.join(entries[2:])}]", value, 9
    if kind < 5:
        sign, function, binding = [
            ("+", np.add, 1),
            ("-", np.subtract, 1),
            ("*", np.matmul, 2),
            (".*", np.multiply, 2),
        ][kind - 1]
        (left, a), (right, b) = operand(binding), operand(binding + 1)
        return (
            left + (pad(sign) if right[0] != "-" else f"{sign} ") + right,
            function(a, b),
            binding,
        )
    text, value = operand(3 if kind == 5 else 4)
    if kind == 5:
        return f"- {text}" if text[0] == "-" else f"-{text}", -value, 3
    if kind == 8:
        return f"[eye(1, 2)*({text}); [0 1] * ({text})]", value, 9
    return (f"{text}'", value.T, 4) if kind == 6 else (f"{text}^2", value @ value, 4)


def test_fuzz_random_expressions_give_numpys_values(load):
    for seed in range(300):
        text, value, _ = expression(random.Random(seed), 4)
        found = load(f"k = 7;\nA = {text};\nB = [0; 1]; Q = 1; R = 1;").A
        np.testing.assert_allclose(found, value, 1e-12, 1e-12 * abs(value).max(), err_msg=text)


def test_fuzz_mangled_scripts_give_a_plant_or_a_message_that_names_the_cause(load):
    pieces = [
        *"[](){};,:'\"=.^*\\/%#\n -+019AB@~",
        "end",
        "...",
        "1e999",
        "if ",
        "size(",
        "function ",
    ]
    pieces += ["eye(", "diag(", "[]", "A(", "B(:)", "kron(A,", "clear ", "end,", "length(", "p.q"]
    outcomes = set()
    for seed in range(1500):
        choose = random.Random(seed)
        text = (
            f"k = 7;\n{PLANT}A = {expression(choose, 1)[0]};\nA(2, :) = B(1:2)'; [n, m] = size(A);"
        )
        for _ in range(choose.randint(1, 4)):
            at = choose.randrange(len(text))
            text = text[:at] + choose.choice(pieces) + text[at + choose.randint(0, 2) :]
        try:
            outcomes.add(type(load(text, Q=1, R=1)))
        except az.InputError as error:
            outcomes.add("damaged" in str(error) and text)  # That stands in for a traceback.
    assert outcomes == {az.LQR, False}


DESIGN = PLANT + "Q = diag([100 1]); R = 0.1;\n"


@pytest.mark.parametrize(
    ("text", "key", "cause"),
    [
        ("K = lqr(A, B, Q, R);\nQ = 1e-4 * eye(2);\nL = lqe(A, 1, C, Q, R);", "Q", "line 4's lqr"),
        ("P = care(A, B, Q, R);\nR(1) = 3;", "R", "set again after line 4's care"),
        ("L = lqe(A, eye(2), C, Q, R);", "Q", "given to line 4's lqe"),
        ("L = lqr(A', C', Q, R)';", "Q", "given to line 4's lqr"),
        ("[f, L] = kalman(sys, Q, R);", "Q", "given to line 4's kalman"),
        ("K = lqr(A, B, Q, 10 * R);", "R", "lqr is not given R"),
    ],
)
def test_a_weight_that_the_script_uses_otherwise_is_asked_about(text, key, cause, load):
    with pytest.raises(az.InputError, match=rf"{cause}.*plant\.{key}={key}\b"):
        load(DESIGN + text)
    assert load(DESIGN + text, Q=[100, 1], R=0.1).R.item() == 0.1
    assert load(DESIGN + text, Q="Q", R="R").n == 2


def test_a_filter_with_names_of_its_own_leaves_the_weights_alone(load):
    plant = load(DESIGN + "K = lqr(A, B, Q, R); W = 1; V = 2; L = lqe(A, B, [1 0], W, V);")
    assert (plant.Q.diagonal().tolist(), plant.R.item()) == ([100, 1], 0.1)


def test_a_resistance_beside_a_q_that_is_no_weight_is_pointed_out(load, caplog):
    load("R = 1.7; % ohms\n" + PLANT + "q = [40 3]; W = diag(q);")
    assert "there is no Q beside it" in caplog.text


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (PLANT + "[P, L, K] = dare(A, B, 1, 1);", {}),
        (PLANT + "X = dlyap(A', eye(2));", {}),
        (PLANT.lower() + "K = dlqr(a, b, 1, 1);", {}),
        (PLANT + "sys = ss(A, B, [1 0], 0, T, 'Name', 'rig');", {}),
        (PLANT + "sys = ss(A, B, [1 0], 0, 'Name', 'rig', 'Ts', 0.1);", {}),
        (PLANT + "step(ss(A, B, [1 0], 0), ss(A, B, [1 0], 0, -1));", {}),
        ("F = [1 0.1; 0 1]; G = [0; 1]; K = dlqr(F, G, 1, 1);", {"A": "F", "B": "G"}),
    ],
)
def test_every_discrete_time_design_is_asked_about(text, options, load):
    with pytest.raises(az.InputError, match=r"as discrete-time.*plant\.dt=0"):
        load(text, **options)
    assert load(text, dt=0, **options).n == 2


@pytest.mark.parametrize(
    "text",
    [
        "sys = ss(A, B, [1 0], 0, 'Name', 'rig');",
        "sys = ss(A, B, [1 0], 0, 0.0, 'Name', 'rig');",
        "sys = ss(A, B, [1 0], 0, Name=name);",
        "F = eye(2) + 0.1 * A; K = dlqr(F, 0.1 * B, 1, 1);",
    ],
)
def test_a_continuous_time_model_is_not(text, load):
    assert load(PLANT + text).A.tolist() == [[0, 1], [-2, -3]]


def test_assigning_an_entry_leaves_a_copy_as_it_was(load):
    text = "X = zeros(2); X(1) = 1; Y = X'; A = Y; X(2) = 2; Y(3) = 3; A(4) = 4; A(:, :) = A';"
    plant = load(PLANT + text + " A = A + 10 * X + 100 * Y;")
    assert plant.A.tolist() == [[111, 300], [20, 4]]


@pytest.mark.parametrize("text", ["A(1) = 2i", "A(1) = 1 + 2 * j", "A = sqrt(A)"])
def test_a_complex_entry_is_called_so(text, load):
    with pytest.raises(az.InputError, match=r"(is|it) complex"):
        load(PLANT + text)


@pytest.mark.parametrize("keys", [{}, {"dt": 0.3}])
@pytest.mark.parametrize(
    "sampling",
    [
        "sysd = c2d(ss(A, B, eye(2), 0), 0.3);\nK = dlqr(sysd.A, sysd.B, eye(2), 1);",
        "sys = ss(A, B, eye(2), 0);\nsysd = c2d(sys, 0.3, 'zoh');",
        "[Phi, Gamma] = c2d(A, B, 0.3);",
        "K = lqrd(A, B, eye(2), 1, 0.3);",
    ],
)
def test_a_script_that_samples_its_plant_is_refused(load, sampling, keys):
    with pytest.raises(az.InputError, match=r"samples A.*plant\.dt=0"):
        load(PLANT + sampling, **keys)
    assert load(PLANT + sampling, dt=0).dt is None


def test_a_script_that_samples_only_to_simulate_is_loaded(load):
    assert load(PLANT + "K = lqr(A, B, eye(2), 1);\nsysd = c2d(ss(A - B*K, B, K, 0), 0.1);").n == 2


@pytest.mark.parametrize(("names", "unknown"), [("sys_{}", "g"), ("{}c", "rig.k")])
def test_a_plant_that_cannot_be_evaluated_is_named_and_no_other_pair_is_advised(
    load, names, unknown
):
    A, B, C, D = map(names.format, "ABCD")
    text = f"{A} = [0 1; {unknown} -0.3];\n{B} = [0; 1];\n{C} = eye(2);\n{D} = zeros(2, 1);\n"
    with pytest.raises(az.InputError, match=f"{A} and {B} cannot be used") as refusal:
        load(text)
    assert f"plant.A={C}" not in str(refusal.value)
