"""The `invariant-gp` command.

The files in `commands/` use slow imports only through `igp.name` or `cli.module.name`, which
load on first use. This keeps `--help` quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
