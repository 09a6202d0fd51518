"""A model behind a UM-Bridge server, as a level hierarchy."""

import functools
import json
import re
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal
from urllib.parse import urlsplit

import numpy as np

from mlls_fem.hierarchy.model import Model, SolveError
from mlls_fem.hierarchy.rates import Rates
from mlls_fem.hierarchy.server_queue import ServerQueue
from mlls_fem.hierarchy.wide import Declared
from mlls_fem.polynomials.product import InputsLike
from mlls_fem.support.arrays import Floats, positive_number
from mlls_fem.support.records import to_json

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    from requests import Response, Session

_CONNECT_SECONDS = 10.0
_GREETING_SECONDS = 60.0
_RETRY_PAUSES = (0.2, 1.0, 3.0)
_BUSY = (429, 502, 503)
_COMPARED_POINTS, _TELLING_REPEATS = 1000, 3


class ServerError(RuntimeError):
    """The server was reached, but gave no usable answer."""


class UMBridgeModel(Model):
    """The model named `model` on the server at `url`. Its config key `level_key` sets the level.

    Level l sends l, or `levels[l]` where that list is given; `config` holds the other keys.
    The server's input vectors are joined into one, and so are its output vectors.
    `work` is a function of the level or a list; without it the seconds are measured.
    A solve fails if it is not answered within `timeout` seconds, not counting the time that it
    waits behind solves that have timed out.
    """

    def __init__(
        self,
        url: str,
        model: str,
        inputs: InputsLike,
        *,
        level_key: str,
        levels: Sequence[Any] | None = None,
        max_level: int | None = None,
        config: Mapping[str, Any] | None = None,
        work: Callable[[int], float] | Sequence[float] | None = None,
        outputs: Declared | None = None,
        rates: Rates | None = None,
        timeout: float = 3600.0,
    ) -> None:
        self._levels = None if levels is None else to_json(list(levels))
        self._work = work if work is None or callable(work) else list(work)
        for name, values in (("levels", self._levels), ("work", self._work)):
            if isinstance(values, list):
                max_level = _finest_level(name, values, max_level)
        super().__init__(inputs, outputs=outputs, max_level=max_level, rates=rates)
        if urlsplit(url).scheme not in ("http", "https"):
            raise ValueError(f"url must begin with http:// or https://, got {url!r}")
        self._url, self._name, self._level_key = url.rstrip("/"), model, level_key
        self._config = to_json(dict(config or {}))
        if level_key in self._config:
            raise ValueError(f"config must not hold {level_key!r}: each level sets that key")
        self._timeout = positive_number("timeout", timeout)
        self._input_sizes: dict[int, list[int]] = {}
        # The first level and value at some points, and how often another level repeated the value.
        self._first_values: dict[bytes, tuple[int, bytes]] = {}
        self._repeats, self._levels_differ = 0, False
        self._check_server()
        probe = self._evaluation(0, self.inputs.sample(1)[0])
        self._queue = ServerQueue(functools.partial(self._send, "Evaluate"), self._timeout, probe)

    def work(self, level: int) -> float | None:
        if self._work is None:
            return None
        cost = self._work(level) if callable(self._work) else self._work[level]
        return positive_number(f"the work of level {level}", cost)

    def equal_levels(self) -> Literal["wrong"]:
        return "wrong"  # A server ignores a config key that it does not know.

    def identity(self) -> dict[str, str]:
        """Without the address, which changes from one cluster job to the next."""
        return {
            "model": f"UM-Bridge model {self._name!r}",
            "level_key": self._level_key,
            "levels": json.dumps(self._levels),
            "config": json.dumps(self._config, sort_keys=True),
        }

    def prepare_level(self, level: int, comm: "Intracomm | None") -> None:
        if level in self._input_sizes:
            return
        sizes = self._ask("InputSizes", "inputSizes", self._request(level))
        if sum(sizes) != len(self.inputs):
            raise ValueError(
                f"on level {level} the UM-Bridge model {self._name!r} takes {sum(sizes)} numbers "
                f"(input sizes {sizes}), but {len(self.inputs)} inputs were given"
            )
        self._input_sizes[level] = sizes

    def is_vectorized(self) -> bool:
        """So a batch is not sent again, in halves, to find the point that timed out."""
        return False

    def solve_batch(self, level: int, points: Floats, comm: "Intracomm | None") -> Floats:
        self.prepare_level(level, comm)
        values = np.array([self._solve_one(level, point) for point in points])
        for point, value in zip(points, values, strict=True):
            self._compare_levels(level, point.tobytes(), value.tobytes())
        return values[:, 0] if values.shape[1:] == (1,) else values

    def doubts(self, accuracy: float = 0.0) -> list[str]:
        if self._levels_differ or self._repeats < _TELLING_REPEATS:
            return []
        return [
            f"The UM-Bridge model {self._name!r} gave the same values on different levels. A "
            f"server ignores config keys that it does not know: is level_key={self._level_key!r} "
            "spelt as the server spells it?"
        ]

    def _compare_levels(self, level: int, point: bytes, value: bytes) -> None:
        first_level, first_value = self._first_values.get(point, (level, value))
        if level != first_level:
            self._repeats += value == first_value
            self._levels_differ |= value != first_value
        elif len(self._first_values) < _COMPARED_POINTS:
            self._first_values[point] = level, value

    def _evaluation(self, level: int, point: Floats) -> dict[str, Any]:
        vectors = np.split(point, np.cumsum(self._input_sizes[level])[:-1])
        return {**self._request(level), "input": [vector.tolist() for vector in vectors]}

    def _solve_one(self, level: int, point: Floats) -> Floats:
        try:
            output = self._ask("Evaluate", "output", self._evaluation(level, point))
        except ServerError as error:
            raise SolveError(str(error), level, point) from None
        try:
            return np.concatenate([np.array(vector, dtype=float) for vector in output])
        except (TypeError, ValueError):
            cause = f"the UM-Bridge server returned {output!r:.80}, not vectors of numbers"
            raise SolveError(cause, level, point) from None

    def _request(self, level: int) -> dict[str, Any]:
        value = int(level) if self._levels is None else self._levels[level]
        return {"name": self._name, "config": {**self._config, self._level_key: value}}

    def _check_server(self) -> None:
        offered = self._ask("Info", "models")
        if self._name not in offered:
            raise ValueError(f"{self._url} has no model {self._name!r}; it offers {offered}")
        if not self._ask("ModelInfo", "support", {"name": self._name}).get("Evaluate"):
            raise ValueError(f"the UM-Bridge model {self._name!r} does not support evaluation")
        self.prepare_level(0, None)

    def _ask(self, endpoint: str, key: str, request: Any = None) -> Any:
        """The entry `key` of the server's answer."""
        timeout = min(self._timeout, _GREETING_SECONDS) if endpoint == "Info" else self._timeout
        try:
            if endpoint == "Evaluate":
                response = self._queue.ask(request)
            else:
                response = self._send(endpoint, request, timeout)
        except TimeoutError:
            raise ServerError(
                f"the UM-Bridge server {self._url} did not answer {endpoint} within "
                f"timeout = {timeout:g} s"
            ) from None
        answer = _parsed(response.text)
        if response.ok and key in answer:
            return answer[key]
        detail = answer.get("error") or " ".join(response.text.split())
        raise ServerError(
            f"the UM-Bridge server {self._url} answered {endpoint} with "
            f"status {response.status_code} and no {key!r}: {str(detail)[:300]}"
        )

    def _send(self, endpoint: str, request: Any, timeout: float) -> "Response":
        """Try again while the server is busy or out of reach, but not after a time-out."""
        session, pauses = self._session, list(_RETRY_PAUSES)
        import requests

        while True:
            try:
                response = session.request(
                    "GET" if request is None else "POST",
                    f"{self._url}/{endpoint}",
                    json=request,
                    timeout=(min(timeout, _CONNECT_SECONDS), timeout),
                )
                if response.status_code not in _BUSY or not pauses:
                    return response
            except requests.ReadTimeout:
                raise TimeoutError from None
            except requests.RequestException as error:
                if not pauses:
                    raise ConnectionError(
                        f"cannot reach the UM-Bridge server {self._url}. Is it running? ({error})"
                    ) from None
            time.sleep(pauses.pop(0))

    @functools.cached_property
    def _session(self) -> "Session":
        """The `umbridge` package's own client has no time-outs, so the protocol is spoken here."""
        try:
            import requests
        except ImportError:
            raise ImportError("UMBridgeModel needs: pip install umbridge requests") from None
        session = requests.Session()
        # A cluster's web proxy cannot reach this machine's own ports.
        session.trust_env = urlsplit(self._url).hostname not in ("localhost", "127.0.0.1", "::1")
        return session


def _finest_level(name: str, values: Sequence[Any], max_level: int | None) -> int:
    if not values:
        raise ValueError(f"{name} must list at least one level")
    if max_level is not None and max_level >= len(values):
        raise ValueError(f"{name} lists {len(values)} levels, but {max_level + 1} are to be used")
    return len(values) - 1 if max_level is None else max_level


def _parsed(text: str) -> dict[str, Any]:
    """UM-Bridge's Python server writes nan and inf, which are no JSON."""
    text = re.sub(r"(?<=[\[ ])nan(?=[],])", "NaN", text)
    text = re.sub(r"(?<=[\[ -])inf(?=[],])", "Infinity", text)
    try:
        answer = json.loads(text)
    except ValueError:
        return {}
    return answer if isinstance(answer, dict) else {}
