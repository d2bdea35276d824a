"""How release 0.3.0 (commit 16e5e17) wrote this folder, on jax 0.12.1.

    mkdir release && git archive 16e5e17 ttcg_jax | tar -x -C release
    PYTHONPATH=release:tests python tests/data/v3/write.py

These files stand for those that users hold. Do not write them again to make a test pass.
"""

import json
import lzma

import jax
import releases

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    releases.write(3)
    layouts = json.dumps(releases.layouts()).encode()
    (releases.DATA / "v3" / "layouts.json.xz").write_bytes(lzma.compress(layouts))
