import subprocess
import sys

# Ctrl-C comes while a worker has XLA compile.
INTERRUPTED = """
import threading
import jax
from jaxbda._backend.threads import in_background

began = threading.Event()

def compile_many():
    for power in range(30):
        jax.jit(lambda x: jax.numpy.sin(x) ** power).lower(1.0).compile()
        began.set()
    print("finished")

in_background([compile_many])
began.wait()
raise KeyboardInterrupt
"""


def test_python_is_not_taken_down_while_xla_is_at_work():
    job = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert job.stdout == "finished\n" and "KeyboardInterrupt" in job.stderr
