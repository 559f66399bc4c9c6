import numpy as np

from sfem.collocation.box import Partition


def test_a_partition_puts_an_interval_around_each_group_of_points():
    partition = Partition.around(np.array([[-3.0, 2.0, 0.0], [-2.9, -2.0, 0.0]]), {0: 1.0, 1: 1.0})
    np.testing.assert_allclose(partition.cuts[0], [-3.5, -2.4])
    np.testing.assert_allclose(partition.cuts[1], [-2.5, -1.5, 1.5, 2.5])
    points = np.array([[-4.0, -3.0, 9.0], [-3.0, -2.0, 0.0], [-3.0, 2.0, -9.0], [0.0, 3.0, 0.0]])
    assert partition.shape == (3, 5)
    assert partition.locate(points).tolist() == [0, 6, 8, 14]
