"""What has moved between jax 0.7.2, which Colab has, and the newest release."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import jax
import jax.experimental

enable_x64: Callable[[bool], AbstractContextManager[None]] = (
    getattr(jax, "enable_x64", None) or vars(jax.experimental)["enable_x64"]
)
