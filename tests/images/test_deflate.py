"""The pieces that a map's gzip stream is made of."""

import zlib

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qmrifit.images import deflate


@given(st.lists(st.tuples(st.binary(min_size=1, max_size=12), st.integers(1, 3000)), max_size=4))
def test_pieces_join_into_one_stream(patterns):
    pieces = [pattern * repeats for pattern, repeats in patterns]
    stream = b"".join(map(deflate.deflate_piece, pieces)) + b"\x03\0"
    assert zlib.decompress(stream, -15) == b"".join(pieces)


def test_bytes_do_not_depend_on_where_the_compressor_lies(monkeypatch):
    create, alive = deflate.zlib.compressobj, []

    def at_a_new_address(*arguments, **keywords):
        alive.append(create(*arguments, **keywords))
        return alive[-1]

    monkeypatch.setattr(deflate.zlib, "compressobj", at_a_new_address)
    # A new value at the start of each 32 kB window: about one address in a hundred tells.
    data = np.repeat(np.random.default_rng(0).random(64).astype("<f4"), 8192).tobytes()
    assert len({deflate.deflate_piece(data) for _ in range(1500)}) == 1
