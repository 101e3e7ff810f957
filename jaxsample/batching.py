"""One stream of draws, spread over devices or handed out in batches.

The stream is made of chunks, each drawn with its own key. Their length depends on the number of
draws alone, so the draws do not depend on how they are divided up.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxsample._jax.arguments import as_count, as_key, check_size
from jaxsample._jax.compiling import compiled
from jaxsample._jax.failure import has_failures, is_traced, require
from jaxsample._jax.loops import by_platform, only_if
from jaxsample._jax.progress import new_bar
from jaxsample._jax.sharding import following_shards
from jaxsample._jax.staging import Staged, example, stage
from jaxsample._jax.types import PyTree, Shape
from jaxsample._samplers.lanes import lanes_that_fit, side_by_side
from jaxsample._samplers.uniforms import child_key, key_from, key_words
from jaxsample.distributions.base import Builtin

Sampler = Callable[[Array, Shape], PyTree]
_Index = Array | np.int32

_MAX_CHUNK = 2**18
_MAX_STREAM = 2**48  # The numbers of its chunks then fit an int32.
_FAILED = (
    "{owner}: the sampler failed, and gave NaN (or the least integer). "
    "Call sampler(key, (1000,)) directly to see why."
)


def sample_sharded(
    key: Array, sampler: Sampler, num_draws: int, *, mesh: Mesh | None = None
) -> PyTree:
    """`num_draws` draws of `sampler(key, shape)`, sharded along their first axis over `mesh`.

    The default mesh is that of `jax.set_mesh`, or else every device of every host. Each device runs
    its own loop, nothing is gathered, and the draws are the same on any number of devices. JAX
    shards evenly only, so if the devices do not divide `num_draws` the result is gathered at the
    end. The draws differentiate as those of `sampler` do.

    Args:
        key: A JAX random key.
        sampler: A function of (key, shape), such as `dist.sample`.
        num_draws: How many draws in all.
        mesh: The devices to spread them over.

    Returns:
        The draws.

    Examples:
        >>> import jax, jaxsample as js
        >>> js.sample_sharded(jax.random.key(0), js.Gamma(2.5).sample, 80_000).shape
        (80000,)
    """
    key = as_key(key)
    num_draws = as_count("num_draws", num_draws)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r:.80}.")
    check_size((num_draws,))
    devices = mesh or _default_mesh()
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):  # A chunk lives on one device.
        chunk = _stage_chunk(sampler, num_draws)
    # A sampler that reads arrays of a mesh is tied to it all the same, and is staged again in the
    # context in which it will run.
    needs_mesh = chunk.names_a_mesh and devices.explicit_axes
    context = devices.abstract_mesh if needs_mesh else jax.sharding.get_abstract_mesh()
    with jax.sharding.use_abstract_mesh(context):
        chunk = _stage_chunk(sampler, num_draws) if chunk.names_a_mesh else chunk
        draws = _sharded(key, chunk, num_draws, devices)
    if not is_traced(draws):
        require(_none_failed(draws), _FAILED.format(owner="sample_sharded"))
    return draws


def sample_batches(
    key: Array, sampler: Sampler, num_draws: int, batch_size: int, *, progress: bool = False
) -> Iterator[PyTree]:
    """Iterate over the draws of `sample_sharded`, `batch_size` at a time; the last may be short.

    Memory follows `batch_size`, and everything is compiled once. `progress` shows a tqdm bar. This
    is a Python loop, so it is not meant to be differentiated or compiled.

    Args:
        key: A JAX random key.
        sampler: A function of (key, shape), such as `dist.sample`.
        num_draws: How many draws in all.
        batch_size: How many at a time.
        progress: Whether to show a tqdm bar.

    Returns:
        An iterator over the batches.

    Examples:
        >>> import jax, jaxsample as js
        >>> key = jax.random.key(0)
        >>> [len(batch) for batch in js.sample_batches(key, js.Normal().sample, 250, 100)]
        [100, 100, 50]
    """
    key = as_key(key)
    num_draws = as_count("num_draws", num_draws)
    batch_size = max(1, min(as_count("batch_size", batch_size, 1), num_draws))
    if num_draws > _MAX_STREAM:
        raise ValueError(f"num_draws must be at most 2^48, got {num_draws}. Use several keys.")
    check_size((batch_size,))
    chunk = _stage_chunk(sampler, num_draws)
    bar = new_bar("draws", num_draws) if progress else None

    # Only this is a generator, so that bad arguments raise at the call and not at the first batch.
    def batches() -> Iterator[PyTree]:
        held = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), chunk.result)
        try:
            for start in range(0, num_draws, batch_size):
                number, offset = map(np.int32, divmod(start, _length(chunk)))
                batch, held, ok = _next_batch(key, chunk, held, number, offset, batch_size)
                require(ok, _FAILED.format(owner="sample_batches"))
                count = min(batch_size, num_draws - start)
                if bar is not None:
                    bar.update(count)
                yield batch if count == batch_size else _cut_on_host(batch, count)
        finally:
            if bar is not None:
                bar.close()

    return batches()


def _cut_on_host(batch: PyTree, count: int) -> PyTree:
    """The first `count` draws. Slicing them on the device would compile another program."""
    return jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf)[:count]), batch)


def _stage_chunk(sampler: Sampler, num_draws: int) -> Staged:
    """The staged function from the two words of a key to one chunk of draws."""
    # A chunk is about 1 / 32 of the stream. Longer ones waste more draws where a device's share
    # ends inside one, and shorter ones take more steps of the loop.
    length = min(_MAX_CHUNK, 2 ** math.ceil(math.log2(max(num_draws / 32, 16))))
    if not callable(sampler):
        raise TypeError(
            f"sampler must be a function of (key, shape), such as dist.sample; got {sampler!r:.80}."
        )

    # The parameters of `dist.sample` are traced as arguments, so no mesh of theirs is recorded.
    owner = getattr(sampler, "__self__", None)
    dist = owner if isinstance(owner, Builtin) else None

    def draw(dist: Builtin | None, words: Array) -> PyTree:
        method = sampler if dist is None else getattr(dist, sampler.__name__)
        return method(key_from(words), (length,))

    chunk = stage("sampler", draw, dist, example(np.uint32, (2,))).given(dist)
    if any(leaf.shape[:1] != (length,) for leaf in jax.tree.leaves(chunk.result)):
        raise ValueError(
            f"sampler(key, ({length},)) must return that many draws along the first axis, got "
            f"{jax.tree.map(np.shape, chunk.result)}. If it returns (draws, info), keep the "
            "draws only."
        )
    return chunk


def _length(chunk: Staged) -> int:
    return jax.tree.leaves(chunk.result)[0].shape[0]


def _span(
    key: Array, chunk: Staged, number: _Index, offset: _Index, count: int, held: PyTree = None
) -> tuple[PyTree, PyTree]:
    """`count` draws from `offset` in chunk `number` on, and the last chunk that they touch.

    If `held` is given and `offset` is not zero, it is chunk `number`, which is not drawn again.
    """
    length = _length(chunk)

    def draw(step: Array) -> PyTree:
        return chunk(jnp.stack(key_words(child_key(key, number + step))))

    # The offset is traced, so there are steps for as many chunks as any offset could touch.
    steps = jnp.arange(-(-count // length) + 1, dtype=np.int32)

    def next_chunk(last: PyTree, step: Array) -> tuple[PyTree, PyTree]:
        is_new = (step > 0) | (offset == 0) | (held is None)
        last = only_if((step * length - offset < count) & is_new, partial(draw, step), last)
        return last, last

    def in_turn() -> tuple[PyTree, PyTree]:
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), chunk.result)
        return lax.scan(next_chunk, blank if held is None else held, steps)

    def at_once() -> tuple[PyTree, PyTree]:
        chunks = side_by_side(draw, steps, lanes_that_fit(chunk.program.traced))
        return jax.tree.map(lambda leaf: leaf[(offset + count - 1) // length], chunks), chunks

    def cut(leaf: Array) -> Array:
        return lax.dynamic_slice_in_dim(leaf.reshape((-1, *leaf.shape[2:])), offset, count)

    # A span within the length of one chunk mostly lies in the chunk that is held.
    last, chunks = in_turn() if count <= length else by_platform(cpu=in_turn, accelerator=at_once)
    return jax.tree.map(cut, chunks), last


@compiled("count")
def _next_batch(
    key: Array, chunk: Staged, held: PyTree, number: _Index, offset: _Index, count: int
) -> tuple[PyTree, PyTree, Array]:
    batch, held = _span(key, chunk, number, offset, count, held)
    return batch, held, _none_failed(batch)


def _default_mesh() -> Mesh | AbstractMesh:
    mesh = jax.sharding.get_abstract_mesh()
    return Mesh(np.array(jax.devices()), ("draws",)) if mesh.empty else mesh


# This is a plain `jit` and not `compiled`, since it lays out its own result.
@partial(jax.jit, static_argnames=("num_draws", "mesh"))
def _sharded(key: Array, chunk: Staged, num_draws: int, mesh: Mesh | AbstractMesh) -> PyTree:
    """The stream in equal consecutive shares, each of which its own device draws."""
    each = -(-num_draws // mesh.size)
    spec = PartitionSpec(mesh.axis_names)

    @compiled()
    def share_of(device: Array, words: Array, chunk: Staged) -> PyTree:
        return _span(words, chunk, *jnp.divmod(device * each, _length(chunk)), each)[0]

    def own_share(words: Array, chunk: Staged) -> PyTree:
        return share_of(lax.axis_index(mesh.axis_names), words, chunk)

    words = jnp.stack(key_words(key))
    if chunk.names_a_mesh:  # `shard_map` cannot run it, so the devices go in step as `vmap` lanes.
        place = jax.sharding.reshard if mesh.explicit_axes else lax.with_sharding_constraint
        devices = place(lax.iota(np.int32, mesh.size), NamedSharding(mesh, spec))
        shares = jax.vmap(share_of, (0, None, None))(devices, words, chunk)
        draws = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), shares)
    else:
        draws = jax.shard_map(
            own_share, mesh=mesh, in_specs=PartitionSpec(), out_specs=spec, check_vma=False
        )(words, chunk)
    if each * mesh.size == num_draws:
        return draws
    return following_shards(partial(jax.tree.map, lambda leaf: leaf[:num_draws]), draws)


@compiled()
def _none_failed(draws: PyTree) -> Array:
    return ~has_failures(draws)
