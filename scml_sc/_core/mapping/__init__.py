"""New cells on a finished embedding, and the sample that a streamed input is mapped onto."""

from .checksums import row_checksums
from .mapper import Mapper
from .reference import Reference, feature_bounds
from .sample import sample_rows

__all__ = ["Mapper", "Reference", "feature_bounds", "row_checksums", "sample_rows"]
