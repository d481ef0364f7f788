"""An executor for tests."""

import pickle
from concurrent.futures import Executor, Future


class ByPickle(Executor):
    """It runs each task at once, and passes it and its outcome through pickles as workers do."""

    def __init__(self):
        self.sizes = []

    def submit(self, work, *arguments):
        task = pickle.dumps((work, arguments))
        self.sizes.append(len(task))
        work, arguments = pickle.loads(task)
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(work(*arguments))))
        return future
