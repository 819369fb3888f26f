"""The `azopg` command: Hydra in, `learn` called, exit code out."""

import time
from typing import NoReturn

_STARTED = time.time() - 2  # With a margin for the files that have been read already.


def main() -> NoReturn:
    from azopg_jax.cli.tuning import collect_rarely

    collect_rarely()
    from azopg_jax.cli import command

    command.main(_STARTED)
