import atexit
import os
import shutil
import signal
import tempfile

import jax

jax.config.update("jax_enable_x64", True)

# A shell starts a background job with Ctrl-C ignored, and the job's subprocesses inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The tests' workers and subprocesses share compiled stages, and leave the user's cache alone.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["SFABC_JAX_CACHE_DIR"] = tempfile.mkdtemp(prefix="sfabc-jax-")
    atexit.register(shutil.rmtree, os.environ["SFABC_JAX_CACHE_DIR"], ignore_errors=True)
