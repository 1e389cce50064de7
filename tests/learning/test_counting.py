from numpy.testing import assert_allclose

import jaxgdm as gdm


def test_annex_d():
    sets = [{4}, {2}, {2}, {1}, {3}, {1, 2, 3}, {2, 3, 4}, {2, 3}, {1, 2, 3, 4}, {1, 3}]
    possible = [[value in each for value in (1, 2, 3, 4)] for each in sets]
    assert_allclose(gdm.fit_table(possible, steps=1), [0.2083, 0.3417, 0.2917, 0.1583], atol=5e-5)
    assert_allclose(gdm.fit_table(possible, steps=2), [0.1873, 0.3719, 0.3050, 0.1358], atol=5e-5)
    assert_allclose(gdm.fit_table(possible), [0.1723, 0.3835, 0.3158, 0.1283], atol=5e-5)


def test_counting_complete_trajectories():
    lives = [
        [("a", 2), ("b", 1), ("c", 1)],
        [("a", 1), ("c", 1)],
        [("b", 3), ("c", 1)],
        [("a", 2), ("b", 1)],
    ]
    model = gdm.fit_trajectories(lives, states=list("abc"))
    assert_allclose(model.initial, [0.75, 0.25, 0])
    assert_allclose(model.transition, [[0, 2 / 3, 1 / 3], [0, 0, 1], [0, 0, 1]])
    assert_allclose(model.sojourn_table(), [[1 / 3, 2 / 3, 0], [2 / 3, 0, 1 / 3], [1, 0, 0]])


def test_a_weight_counts_as_so_many_records():
    sets = [[1, 0, 0], [0, 1, 1], [0, 1, 0], [0, 0, 1]]
    assert_allclose(gdm.fit_table(sets, weights=[2, 4, 1, 3]), [0.2, 0.2, 0.6], rtol=1e-5)
