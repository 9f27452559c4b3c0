"""What all results share: the facts of their `Source`, and a readable `repr` and `summary`."""

from collections.abc import Iterable
from typing import Any, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Int

from ..backend import Compiled
from ..backend.control_flow import take
from ..data.frames import are_positions, listed
from ..data.levels import Encoding
from ..problem.linear import Status
from ..terms import Stored
from .migrations import Source, upgraded

R = TypeVar("R")

Names: TypeAlias = Iterable[Any] | None
Facts: TypeAlias = dict[str, str]

MOST_VARIABLES = 20
_LOW_WEIGHT = 0.3  # For most losses, that of a residual of 3 to 4.5 scales.


class Text(str):
    """A string that a prompt or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


class Result(Stored):
    """A result, which knows its source and can say in words what it holds."""

    _source: Source = eqx.field(default=Source(), static=True, kw_only=True, repr=False)
    __slots__ = ("_index",)
    """A summary names the rows by these labels. They are no field, or results for different rows
    could not be stacked, and a pickle would hold them. So after `jit` it gives positions."""

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """The names of the columns, such as "colour[red]" for a level, or `None` if X had none."""
        encoding = self._source.encoding
        if encoding is None or are_positions(labels := encoding.labels):
            return None
        return tuple(map(str, labels))

    def _upgraded(self, state: dict[str, Any], number: int) -> dict[str, Any]:
        return upgraded(state, number)

    def _headline(self) -> list[str]:
        """Return a few words for each of the main facts."""
        raise NotImplementedError

    def _facts(self, names: Names) -> Facts:
        """Return the lines of the summary by their titles."""
        raise NotImplementedError

    def _names(self, names: Names, p: int) -> list[str]:
        """Return a name for each of p columns: the given ones, the frame's, or x0, x1 and so on."""
        names = self.feature_names if names is None else names
        labels = [f"x{j}" for j in range(p)] if names is None else [str(name) for name in names]
        if len(labels) != p:
            raise ValueError(f"names has {len(labels)} entries, but there are {p} columns")
        return labels

    def _marked(self, flags: Any) -> str:
        """Say how many rows are flagged, and which."""
        rows = np.flatnonzero(flags)
        index = getattr(self, "_index", None)
        word, labels = ("rows", rows) if index is None else ("index", index[rows])
        count = len(flags) - self._source.dropped_rows
        return f"{len(rows)} of {count}" + f": {word} {listed(labels)}" * bool(len(rows))

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        """The leading axes that `vmap`, a path or many responses have added."""
        raise NotImplementedError

    def _batch_facts(self) -> Facts:
        """Return what is said of a batch, in place of the headline and the facts."""
        return {"batch": f"shape {self._batch_shape}"}

    def _by_quantile(self) -> dict[float, Self]:
        """Return the entry for each level, if this is a batch of known quantiles."""
        levels = self._source.quantiles or ()
        is_whole = self._batch_shape == (len(levels),) and not np.isnan(levels).any()
        return {q: take(self, k) for k, q in enumerate(levels)} if is_whole else {}

    def _summary_facts(self, names: Names) -> Facts:
        return self._batch_facts() if self._batch_shape else self._facts(names)

    def __repr__(self) -> str:
        if _traced(self):
            return eqx.tree_pformat(self)
        result = jax.device_get(self)
        words = result._batch_facts().values() if self._batch_shape else result._headline()
        return f"<{type(self).__name__}: {', '.join(words)}>"

    def summary(self, names: Names = None) -> str:
        """What was fitted and chosen, the variables, the outliers and the certificate.

        Args:
            names: One for each column. By default they are those of the frame that was fitted.

        Returns:
            Text to print. It needs values, so call it outside `jit`, `vmap` and `grad`.
        """
        if _traced(self):
            raise TypeError("summary needs values: call it outside jit, vmap and grad")
        result, index = jax.device_get(self), getattr(self, "_index", None)
        if parts := result._by_quantile():
            texts = {q: with_source(part, None, index).summary(names) for q, part in parts.items()}
            titled = (t.replace("\n", f" at the quantile {q:g}\n", 1) for q, t in texts.items())
            return Text("\n".join(titled))
        facts = with_source(result, None, index)._summary_facts(names)

        width = max(map(len, facts)) + 2
        new_line = "\n" + " " * (width + 2)
        indented = {title: text.replace("\n", new_line) for title, text in facts.items()}
        lines = (f"  {title:<{width}}{text}" for title, text in indented.items())
        return Text("\n".join([type(self).__name__, *lines]))


def with_source(result: R, source: Source | None, index: np.ndarray | None) -> R:
    """Tell a result, and any result within it, its source and the labels of its rows.

    That is done last, so that new names compile nothing.
    """
    if not isinstance(result, Result):
        return result
    parts = {name: part for name, part in vars(result).items() if isinstance(part, Result)}
    within = {name: with_source(part, source, index) for name, part in parts.items()}
    result = result.replaced(**within, _source=source or result._source)
    object.__setattr__(result, "_index", index)
    return result


class Solved(Result):
    """A result with the `Status` of one solve or of several."""

    status: eqx.AbstractVar[Int[Array, "..."]]

    @property
    def converged(self) -> Bool[Array, "..."]:
        """Whether the certificate holds, for each entry of `status`."""
        return is_among(self.status, Status.converged)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.status.shape

    def _batch_facts(self) -> Facts:
        return super()._batch_facts() | {"solves": self._ending()}

    def _ending(self, error: Any = None) -> str:
        """Say how one solve or a batch of them ended."""
        codes = np.asarray(self.status)
        if codes.ndim:
            return f"{np.sum(codes == Status.converged)} of {codes.size} converged"
        name = Status(int(codes)).name
        name = name if codes == Status.converged else f"NOT converged ({name})"
        return name if error is None else f"{name}, error {float(error):.1e}"

    def _low_weights(self, row_weights: Any) -> Facts:
        """Name the rows that the fit has let go of."""
        return {f"row weight < {_LOW_WEIGHT}": self._marked(np.asarray(row_weights) < _LOW_WEIGHT)}


_isin = Compiled(jnp.isin)


def is_among(codes: Array, *wanted: int) -> Any:
    """Whether each code is one of these. JAX arrays take a program, as a transfer guard demands."""
    isin = _isin if isinstance(codes, jax.Array) else np.isin
    return isin(codes, np.array(wanted, codes.dtype))


def variables(coef: Any, labels: list[str], encoding: Encoding | None) -> str:
    """Return the count of the nonzero coefficients, and a table of them.

    Terms of fewer columns come first, so that a factor of many levels cannot crowd them out.
    """
    coef = np.asarray(coef)
    term = np.arange(len(coef)) if encoding is None else encoding.sources
    used, term_size = np.flatnonzero(coef), np.bincount(term)[term]
    shown = used[np.lexsort((-np.abs(coef[used]), term_size[used]))[:MOST_VARIABLES]]
    shown = shown[np.lexsort((shown, term_size[shown] > 1))]
    width = max((len(labels[j]) for j in shown), default=0)
    which = f"{len(shown)} shown" if np.any(term_size > 1) else f"the largest {len(shown)}"
    head = f"{len(used)} of {len(coef)}" + f", {which}:" * (len(shown) < len(used))
    return "\n".join([head, *(f"{labels[j]:<{width}}  {coef[j]: .5g}" for j in shown)])


def _traced(tree: Any) -> bool:
    """Whether a leaf is a tracer, or no array, as after `jax.eval_shape` or `jax.tree.map`."""
    leaves = jax.tree.leaves(tree)
    return not leaves or any(isinstance(leaf, Tracer) or not eqx.is_array(leaf) for leaf in leaves)
