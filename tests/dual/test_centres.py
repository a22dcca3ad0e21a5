import numpy as np
import pytest

from torch_ct.dual.centres import CENTRES, DEFAULT_CENTRE, find_centre

every_kind = pytest.mark.parametrize("kind", CENTRES)


def cube(size):
    return np.vstack([np.eye(size), -np.eye(size)]), np.r_[np.ones(size), np.zeros(size)]


def simplex(size):
    return np.vstack([np.ones(size), -np.eye(size)]), np.r_[1.0, np.zeros(size)]


def test_the_default_is_a_known_kind():
    assert DEFAULT_CENTRE in CENTRES


@every_kind
def test_one_dimension_gives_the_midpoint_whatever_rows_are_redundant(kind):
    A, b = np.array([[2.0], [1], [1], [0], [-1]]), np.array([6.0, 4, 4, 0, 1])
    assert find_centre(kind, A, b, np.array([3.0]), 0) == pytest.approx([1.0])


@every_kind
@pytest.mark.parametrize("size", [2, 4, 9])
def test_a_simplex_has_one_centre_even_from_a_vertex(kind, size):
    centre = find_centre(kind, *simplex(size), np.zeros(size), 0)
    assert centre == pytest.approx(np.full(size, 1 / (size + 1)), abs=0.02)


@pytest.mark.parametrize(("kind", "error"), [("centroid", 1e-8), ("hit_and_run", 0.02)])
@pytest.mark.parametrize("size", [2, 4])
def test_centre_of_gravity_of_a_cube_without_a_corner(kind, error, size):
    A, b = cube(size)
    A, b = np.vstack([A, *[-np.ones(size)] * 5]), np.r_[b, [-1.0] * 5]
    corner = 1 / np.prod(np.arange(1, size + 1))
    expected = (0.5 - corner / (size + 1)) / (1 - corner)
    assert find_centre(kind, A, b, np.full(size, 0.9), 0) == pytest.approx(np.full(size, expected), abs=error)


def test_the_analytic_centre_maximizes_the_product_of_the_slacks():
    A, b = cube(2)
    A, b = np.vstack([A, *[A[0]] * 8]), np.r_[b, np.ones(8)]
    assert find_centre("analytic", A, b, np.full(2, 0.7), 0) == pytest.approx([0.1, 0.5], abs=1e-3)


@every_kind
@pytest.mark.parametrize("size", [2, 3, 12])
@pytest.mark.parametrize("start", [0.0, 0.3, 1 + 1e-16])
def test_a_thin_slanted_box_is_centred_from_its_inside_or_its_faces(kind, size, start):
    rotation = np.linalg.qr(np.random.default_rng(size).standard_normal((size, size)))[0]
    widths = np.r_[1e-12, np.ones(size - 1)]
    A = np.vstack([rotation, -rotation, np.zeros(size), rotation[1]])
    b = np.r_[widths, np.zeros(size), 0.0, 1e6]
    inside = rotation.T @ (widths * np.r_[start, np.full(size - 1, 0.2)])
    assert rotation @ find_centre(kind, A, b, inside, 0) / widths == pytest.approx(np.full(size, 0.5), abs=0.06)


@every_kind
def test_repeated_cuts_through_the_centre_close_in_on_a_target(kind):
    target, (A, b), centre = np.array([0.2, 0.9, 0.55]), cube(3), np.full(3, 0.5)
    for seed in range(60):
        A, b = np.vstack([A, centre - target]), np.r_[b, (centre - target) @ centre]
        centre = find_centre(kind, A, b, centre, seed)
        assert np.all(A @ centre < b)
    assert np.linalg.norm(centre - target) < 1e-3


@every_kind
def test_high_dimension(kind):
    centre = find_centre(kind, *simplex(200), np.full(200, 1e-9), 0)
    assert centre == pytest.approx(np.full(200, 1 / 201), rel=0.5)


@every_kind
def test_equal_arguments_give_equal_results_and_stay_unchanged(kind):
    (A, b), inside = simplex(3), np.full(3, 0.1)
    assert np.array_equal(find_centre(kind, A, b, inside, 7), find_centre(kind, A, b, inside, 7))
    assert np.array_equal(inside, np.full(3, 0.1))
    assert np.array_equal(A, simplex(3)[0])


@every_kind
@pytest.mark.parametrize(
    ("A", "b"),
    [
        (cube(2)[0], np.array([0.25, 0.25, -0.25, -0.25])),
        (np.eye(2), np.ones(2)),
        (np.zeros((3, 2)), np.ones(3)),
        (np.full((4, 2), np.nan), np.ones(4)),
        (np.ones((2, 1)), np.ones(2)),
        (np.zeros((2, 0)), np.ones(2)),
    ],
    ids=["a point", "unbounded", "no faces", "nan", "a ray", "no dimensions"],
)
def test_a_polytope_without_a_centre_gives_the_point_back(kind, A, b):
    inside = np.full(A.shape[1], 0.25)
    assert find_centre(kind, A, b, inside, 0) == pytest.approx(inside)
