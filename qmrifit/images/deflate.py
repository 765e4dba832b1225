"""gzip by isal, several times faster than zlib; zlib where isal has no wheel."""

try:
    from isal import igzip as gzip
    from isal import isal_zlib as zlib
except ImportError:
    import gzip  # type: ignore[no-redef]
    import zlib  # type: ignore[no-redef]

__all__ = ["gzip", "zlib"]
