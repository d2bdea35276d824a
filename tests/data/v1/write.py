"""How release 0.1.0 (commit da36a22) wrote this folder, on jax 0.12.1 and Orbax 0.12.13.

    mkdir release && git archive da36a22 ttcg_jax | tar -x -C release
    PYTHONPATH=release:tests python tests/data/v1/write.py

These files stand for those that users hold. Do not write them again to make a test pass.
"""

import jax
import releases

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    releases.write(1)
