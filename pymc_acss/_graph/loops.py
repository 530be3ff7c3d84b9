"""`Scan`, on batched values. The steps run along the first axis of the core."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from pytensor.tensor.random.op import RandomVariable

from pymc_acss._base import Array
from pymc_acss._graph.batches import Function, as_returned, same_lead
from pymc_acss._graph.draws import Draws
from pymc_acss._graph.kinds import ops_in


class _Recurrence:
    """An output that later steps read back. `reads` and `writes` are offsets from the step."""

    def __init__(self, buffer: Array, reads: tuple[int, ...], writes: tuple[int, ...]) -> None:
        self.history = list(np.moveaxis(buffer, 2, 0))
        # The buffer starts with the initial values, as far back as the first step reads.
        self._reads = [offset - min(reads) for offset in reads]
        self._writes = [offset - min(reads) for offset in writes]

    def read(self, step: int) -> list[Array]:
        return [self.history[step + offset] for offset in self._reads]

    def write(self, step: int, results: Iterator[Array]) -> None:
        """Take as many of the step's results as belong here."""
        for offset in self._writes:
            self.history[step + offset] = next(results)


def _recurrences(info: Any, inputs: Iterator[Any]) -> list[_Recurrence]:
    """Take the buffers of the recurrent outputs. Only a "mit-mot" writes to several steps."""
    offsets = list(zip(info.mit_mot_in_slices, info.mit_mot_out_slices, strict=True))
    offsets += [(reads, (0,)) for reads in (*info.mit_sot_in_slices, *info.sit_sot_in_slices)]
    return [_Recurrence(next(inputs), reads, writes) for reads, writes in offsets]


class Loop:
    """The function of a `Scan`. It takes the node's inputs, and then a `Draws` if `is_random`."""

    def __init__(self, op: Any, constant: list[bool], make_tape: Function) -> None:
        if op.info.as_while:
            raise NotImplementedError("it holds a loop of no fixed length")
        self.is_random = any(isinstance(one, RandomVariable) for one in ops_in(op.inner_outputs))
        self._op = op
        self._make_tape = make_tape
        self._body: Function | None = None
        # What every step shares comes last, among both the node's inputs and the body's.
        count = len(op.inner_inputs)
        shared = range(count - op.info.n_non_seqs, count)
        self._fixed = [i for i in shared if constant[i - count]]
        self._moving = [i for i in range(count) if i not in self._fixed]

    def __call__(self, *values: Any) -> Any:
        if self.is_random:
            return as_returned(self._run(iter(values[:-1]), values[-1]))
        return as_returned(self._run(iter(values), None))

    def _run(self, inputs: Iterator[Any], draws: Draws | None) -> list[Any]:
        """Inputs and outputs come in the order that `Scan` lays down."""
        info = self._op.info
        steps = int(next(inputs).item())
        sequences = list(islice(inputs, info.n_seqs))
        recurrences = _recurrences(info, inputs)
        carried = list(islice(inputs, info.n_untraced_sit_sot))
        collected: list[list[Array]] = [[] for _ in islice(inputs, info.n_nit_sot)]
        shared = list(inputs)

        for step in range(steps):
            current = [sequence[:, :, step] for sequence in sequences]
            past = [value for recurrence in recurrences for value in recurrence.read(step)]
            results = iter(self._step([*current, *past, *carried, *shared], draws))
            for recurrence in recurrences:
                recurrence.write(step, results)
            for history in collected:
                history.append(next(results))
            carried = list(results)

        histories = [recurrence.history for recurrence in recurrences] + collected
        return [np.stack(same_lead(*history), 2) for history in histories] + carried

    def _step(self, values: list[Any], draws: Draws | None) -> list[Array]:
        if self._body is None:
            self._body = self._record_body(values)
        return self._body(draws=draws, **{str(i): values[i] for i in self._moving})

    def _record_body(self, values: list[Any]) -> Function:
        """The tape of the inner graph. It waits for the first step, which shows the shapes."""
        symbols = self._op.inner_inputs
        examples = [value[0, 0] if isinstance(value, np.ndarray) else value for value in values]
        inputs = {str(i): (symbols[i], examples[i]) for i in self._moving}
        constants = {symbols[i]: values[i] for i in self._fixed}
        return self._make_tape(inputs, self._op.inner_outputs, constants).merging_tests()
