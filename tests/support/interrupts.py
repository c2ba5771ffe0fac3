import signal
import threading


class CtrlC:
    """While entered, each `press` from another thread raises once in the main thread.

    A signal that lands just before a blocking call begins is not handled until that call ends.
    So a press repeats its signal until the handler has run, and the handler ignores the repeats.
    """

    def __init__(self):
        self.on_interrupt = lambda: None
        self._is_pressed = False
        self._handled = threading.Event()
        self._pressing = threading.Lock()

    def __enter__(self):
        self._previous = signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, *_):
        with self._pressing:  # No repeat may reach the previous handler.
            signal.signal(signal.SIGINT, self._previous)

    def press(self):
        with self._pressing:
            self._handled.clear()
            self._is_pressed = True
            while not self._handled.is_set():
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                self._handled.wait(0.05)

    def _handle(self, *_):
        if self._is_pressed:
            self._is_pressed = False
            self.on_interrupt()
            self._handled.set()
            raise KeyboardInterrupt
