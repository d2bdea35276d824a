"""How release 0.2.0 (commit 1237454) wrote this folder, on jax 0.12.1 and Orbax 0.12.13.

    mkdir release && git archive 1237454 ttcg_jax | tar -x -C release
    PYTHONPATH=release:tests python tests/data/v2/write.py

These files stand for those that users hold. Do not write them again to make a test pass.
"""

import jax
import releases

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    releases.write(2)
