import asyncio
import threading


class Gate:
    """Server middleware that holds the requests whose query has `word`, until it is opened."""

    def __init__(self):
        self.word = None
        self.reached = threading.Event()

    def hold(self, word):
        self.reached.clear()
        self.word = word.encode()

    def open(self):
        self.word = None

    def __call__(self, app):
        async def gated(scope, receive, send):
            while (word := self.word) and word in scope["raw_path"] + scope["query_string"]:
                self.reached.set()
                await asyncio.sleep(0.01)
            await app(scope, receive, send)

        return gated

    def then(self, action):
        """Call `action` from another thread, once a request is being held."""
        thread = threading.Thread(target=lambda: self.reached.wait(60) and action(), daemon=True)
        thread.start()
        return thread
