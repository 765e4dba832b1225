"""Threads for work that releases the GIL: inflating, kernels, deflating."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Threads(ThreadPoolExecutor):
    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.count = count
        self._beside = ThreadPoolExecutor(1)

    def aside(self, function: Callable[..., _Result], *arguments: Any) -> Future[_Result]:
        """Runs in turn beside the caller, to fill the gaps between its parallel steps; with one core, now."""
        if self.count > 1:
            return self._beside.submit(function, *arguments)
        done: Future[_Result] = Future()
        try:
            done.set_result(function(*arguments))
        except Exception as error:
            done.set_exception(error)
        return done

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._beside.shutdown(wait, cancel_futures=True)
        super().shutdown(wait, cancel_futures=cancel_futures)

    def stream(self, function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
        """Results in order, with only a few computed ahead of their use."""
        if self.count == 1:
            yield from map(function, items)
            return
        pending: deque[Future[_Result]] = deque()
        try:
            for item in items:
                pending.append(self.submit(function, item))
                if len(pending) > 3 * self.count:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            wait([future for future in pending if not future.cancel()])

    def each(self, function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
        return list(self.stream(function, items))
