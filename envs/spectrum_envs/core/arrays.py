"""Names for the array types that cross the kernel boundary."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Observations = NDArray[np.float32]
Streams = NDArray[np.uint64]
