"""The `invariant-gp` command.

The files in `commands/` reach all that is slow to import as `igp.name` or `cli.module.name`, which
load on first use. So `--help` is quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
