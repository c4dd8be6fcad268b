"""From a table to checked arrays."""

from .design import Design, with_response
from .observations import Observations, Rows, Scales
