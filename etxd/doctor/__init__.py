"""What on this host will stop the mesh, and the remedy. Nothing in here changes the host.

`etxd doctor` (`checkup`) and the running daemon (`examiner`) make the same checks.
"""

import etxd.linux  # noqa: F401 (before any module here imports pyroute2, which it keeps small)
