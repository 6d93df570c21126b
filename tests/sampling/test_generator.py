import numpy as np

from hpcsubset.sampling.generator import new_generator, restore_generator, save_generator


def test_streams_that_numpy_would_confuse_are_distinct():
    streams = [(1,), (1, 0), (1, 0, 0), (0, 1), (2**32,), (10,), (1, 0, 1), (1, 1, 0)]
    assert len({new_generator(stream).random() for stream in streams}) == len(streams)


def test_a_stream_does_not_depend_on_the_type_of_its_numbers():
    assert new_generator((np.int64(7), np.uint32(1))).random() == new_generator((7, 1)).random()


def test_a_saved_generator_keeps_the_unused_half_of_a_draw():
    original, copy = new_generator((1,)), new_generator((2,))
    original.random(dtype=np.float32)
    restore_generator(copy, save_generator(original))
    assert np.array_equal(copy.random(5, np.float32), original.random(5, np.float32))
