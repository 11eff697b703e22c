"""An executor on the workers of a Dask cluster. Importing this module needs the `dask` extra."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import cached_property, partial
from importlib.metadata import version
from itertools import cycle
from typing import Any

import cloudpickle
import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker

from pdode_pyro.errors import InputError
from pdode_pyro.runtime.executor import Item, Result, Threads, stay_on_this_thread
from pdode_pyro.runtime.packing import pack, unpack

_PACKAGE = "pdode-pyro"
_pack = partial(pack, pickler=cloudpickle.Pickler)  # which takes a model that no worker can import


class _Parcel:
    """A constant that travels packed, and that each worker unpacks once."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    @cached_property
    def content(self) -> object:
        return unpack(self._packed)

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _Parcel, (self._packed,)


def _work(task: bytes, *parcels: _Parcel) -> bytes:
    stay_on_this_thread()
    constants = [parcel.content for parcel in parcels]
    function, item = unpack(task, constants)
    return _pack(function(item), constants)


class Cluster:
    """An `Executor` on Dask workers. Get one from `connect`.

    A constant is sent as a task, not scattered as data. The scheduler keeps a task's definition, so it can make the
    constant again when the workers that held it are lost. Dask would queue all tasks where the constants are, so they
    are dealt out to the workers in turn. It would also drop a worker's copy of a constant between tasks, with all that
    was built from it, so each worker unpacks it in a task of its own.
    """

    def __init__(self, client: Client, address: str) -> None:
        self._client, self._address = client, address
        self._sent: dict[int, tuple[object, Future]] = {}  # holding a constant keeps its id from being used again
        self._parcels: dict[tuple[int, str | None], Future] = {}

    @property
    def workers(self) -> int:
        with self._explaining_loss():
            return len(self._places())

    def _places(self) -> list[str | None]:
        """A worker's address for each of its threads, or None while there is no worker."""
        return [address for address, threads in sorted(self._client.nthreads().items()) for _ in range(threads)] or [
            None
        ]

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], constants: Sequence[object] = ()
    ) -> list[Result]:
        with self._explaining_loss():
            tasks = []
            for item, place in zip(items, cycle(self._places())):
                parcels = [self._send(constant, place) for constant in constants]
                tasks.append(self._submit(_attempt, _pack((function, item), constants), *parcels, place=place))
            results = self._client.gather(tasks)
        if failures := [result for result in results if isinstance(result, OSError)]:
            raise failures[0]
        return [unpack(result, constants) for result in results]

    def __reduce__(self) -> tuple[type, tuple[int]]:
        """Work that is already on a worker stays there, on one thread."""
        return Threads, (1,)

    def _send(self, constant: object, place: str | None) -> Future:
        if id(constant) not in self._sent:
            self._sent[id(constant)] = constant, self._submit(bytes, _pack(constant))
        if (key := (id(constant), place)) not in self._parcels:
            self._parcels[key] = self._submit(_Parcel, self._sent[id(constant)][1], place=place)
        return self._parcels[key]

    def _submit(self, function: Callable[..., object], *arguments: object, place: str | None = None) -> Future:
        with warnings.catch_warnings():
            # Dask's advice, to scatter large arguments, would lose them with a worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, pure=False, workers=place, allow_other_workers=bool(place))

    @contextmanager
    def _explaining_loss(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            raise InputError(
                f"Several workers of {self._address} died on the same piece of work. Give them more memory, "
                "and resume the fit."
            ) from error
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise InputError(
                f"The connection to the Dask scheduler at {self._address} was lost. Start it again, and resume the fit."
            ) from error


def _attempt(*work: Any) -> Any:
    """An OSError of the task is returned, since one that is raised stands for a lost connection."""
    try:
        return _work(*work)
    except OSError as error:
        return error


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    """Use the cluster whose scheduler is at ``address``. Dask's own timeout for connections bounds each wait."""
    patience = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    try:
        client = Client(address, timeout=patience, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f'No Dask scheduler answers at "{address}". Start one with `dask scheduler`, and give the address that it '
            "prints, such as tcp://HOST:8786."
        ) from error
    try:
        _check_workers(client, address, patience)
        yield Cluster(client, address)
    finally:
        client.close()


def _check_workers(client: Client, address: str, patience: float) -> None:
    try:
        client.wait_for_workers(1, timeout=patience)
    except TimeoutError:
        raise InputError(
            f"The Dask scheduler at {address} has no workers. Start one with `dask worker {address}`."
        ) from None
    ours = version(_PACKAGE)
    for worker, theirs in client.run(version, _PACKAGE, on_error="return").items():
        if theirs != ours and not isinstance(theirs, OSError):  # a worker that has just gone does no harm
            has = f"version {theirs}" if isinstance(theirs, str) else "no copy"
            raise InputError(f"The Dask worker at {worker} has {has} of {_PACKAGE}. Install version {ours} there.")
