"""Spreading chunks of assets over the devices that JAX sees, on one machine or on several."""

import os
from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

_AXIS = "jaxgdm_assets"


def usable_devices() -> list[jax.Device]:
    """All of them, unless the caller shards already or has set ``JAXGDM_SHARD=0``."""
    if os.environ.get("JAXGDM_SHARD") == "0" or not jax.sharding.get_abstract_mesh().empty:
        return jax.local_devices()[:1]
    return jax.devices()


def shard_chunks(function: Callable[[PyTree], PyTree], chunks: PyTree) -> PyTree:
    """``function(chunks)``, each device taking an equal share of the first axis.

    Every device ends with the whole result, so that each process can read it.
    """

    def share(part: PyTree) -> PyTree:
        return jax.tree.map(lambda x: lax.all_gather(x, _AXIS, tiled=True), function(part))

    mesh = Mesh(np.array(usable_devices()), (_AXIS,))
    specs = {"in_specs": PartitionSpec(_AXIS), "out_specs": PartitionSpec()}
    return jax.shard_map(share, mesh=mesh, **specs, check_vma=False)(chunks)  # type: ignore[call-overload]
