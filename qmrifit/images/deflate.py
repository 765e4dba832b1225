"""gzip by isal, several times faster than zlib; zlib where isal has no wheel."""

import struct

try:
    from isal import igzip as gzip
    from isal import isal_zlib as zlib
except ImportError:
    import gzip  # type: ignore[no-redef]
    import zlib  # type: ignore[no-redef]

__all__ = ["deflate_piece", "gzip", "zlib"]

_HISTORY_BYTES = 8


def deflate_piece(data: bytes | memoryview) -> bytes:
    """Deflate blocks that others may precede and follow. Equal data give equal bytes."""
    # With no history, isal hashes its own address, and one stream in a thousand comes out differently.
    # So the first bytes go in a stored block, and serve as the history of the rest.
    history = bytes(data[:_HISTORY_BYTES])
    stored = struct.pack("<BHH", 0, len(history), len(history) ^ 0xFFFF) + history
    compressor = zlib.compressobj(1, zlib.DEFLATED, -15, zdict=history)
    return stored + compressor.compress(data[_HISTORY_BYTES:]) + compressor.flush(zlib.Z_SYNC_FLUSH)
