"""Runs MiniStack, with the loopback guard and with its gaps filled."""

import os
import signal
import threading

from ministack import app

import gaps
import loopback_guard


def exit_with_parent():
    """An interrupted test must not leave schedules and functions running."""
    os.read(0, 1)
    os.killpg(os.getpid(), signal.SIGKILL)


threading.Thread(target=exit_with_parent, daemon=True).start()
# With TLS on, MiniStack would also take port 443 if it could.
app._port_is_bindable = lambda host, port: False
loopback_guard.install()
gaps.fill()
app.main()
