import asyncio
import threading


class Gate:
    """Server middleware that holds some requests until it is opened."""

    def __init__(self):
        self.open()

    def hold(self, bucket, word):
        """Hold the bucket's requests that have `word` in their path or query."""
        self.reached = threading.Event()
        self._rule = (f"/{bucket}/".encode(), word.encode(), self.reached)

    def open(self):
        self._rule = None

    def __call__(self, app):
        async def gated(scope, receive, send):
            target = scope["raw_path"] + scope["query_string"]
            if rule := self._rule:
                bucket, word, reached = rule
                while self._rule is rule and target.startswith(bucket) and word in target:
                    reached.set()
                    await asyncio.sleep(0.01)
            await app(scope, receive, send)

        return gated

    def then(self, action):
        """Call `action` from another thread, once a request is being held."""
        thread = threading.Thread(target=lambda: self.reached.wait(60) and action(), daemon=True)
        thread.start()
        return thread
