"""What has moved between jax 0.7.2, which Colab has, and the newest release."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import jax
import jax.experimental

enable_x64: Callable[[bool], AbstractContextManager[None]] = vars(
    jax if hasattr(jax, "enable_x64") else jax.experimental
)["enable_x64"]
