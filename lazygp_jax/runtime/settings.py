"""The values of JAX's settings under which the model is traced, compiled and run.

JAX does not remember its defaults, since a `JAX_` variable replaces them, so they are listed here.
What is left out chooses backends, caches or logs, or concerns features that the model lacks.

Half of them have no public context manager, so all are reached through the table in `jax.config`.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax

_OFF = """
    check_vma eager_constant_folding jax2tf_associative_scan_reductions jax_check_static_indices
    jax_check_tracer_leaks jax_custom_vjp3 jax_debug_infs jax_debug_key_reuse jax_debug_nans
    jax_disable_jit jax_dynamic_shapes jax_enable_checks jax_enable_custom_prng jax_enable_pgle
    jax_compilation_cache_expect_pgle jax_explain_cache_misses jax_high_dynamic_range_gumbel
    jax_log_compiles jax_no_execution jax_no_tracing jax_raise_persistent_cache_errors
    jax_refs_to_pins jax_remat3 jax_remove_size_one_mesh_axis_from_type jax_scan3
    jax_share_binary_between_hosts jax_softmax_custom_jvp jax_threefry_gpu_kernel_lowering
    jax_use_emit_pipeline_primitive jax_use_simplified_jaxpr_constants jax_custom_jvp3
    jax_tanh_sech_jvp jax_accurate_logistic jax_remat_barrier_no_cotangents jax_partitioning
    jax_use_cpp_shard_args
"""
_ON = """
    jax_compiler_enable_remat_pass jax_allow_f16_reductions jax_auto_pcast jax_mutable_array_checks
    jax_threefry_partitionable jax_use_direct_linearize jax_use_shardy_partitioner
    jax_legacy_random_uniform jax_accurate_erf_inv jax_accurate_default_erfc jax_use_rgv3
    jax_raise_on_ppermute_sort_diff
"""
VALUES: dict[str, Any] = {
    **dict.fromkeys(_OFF.split(), False),
    **dict.fromkeys(_ON.split(), True),
    **{f"jax_error_checking_behavior_{kind}": "ignore" for kind in ("divide", "nan", "oob")},
    "jax_captured_constants_warn_bytes": 2 * 10**9,
    "jax_default_dtype_bits": "64",
    "jax_default_matmul_precision": None,
    "jax_default_prng_impl": "threefry2x32",
    "jax_exec_time_optimization_effort": 0.0,
    "jax_explicit_x64_dtypes": "warn",
    "jax_legacy_prng_key": "allow",
    "jax_memory_fitting_effort": 0.0,
    "jax_memory_fitting_level": "O2",
    "jax_numpy_dtype_promotion": "standard",
    "jax_numpy_rank_promotion": "allow",
    "jax_optimization_level": "UNKNOWN",
    "jax_random_seed_offset": 0,
    "jax_xla_profile_version": 0,
}


def _is_mirrored(setting: Any) -> bool:
    """Older releases keep a second copy of a few in C++, which only a context manager reaches."""
    return bool(getattr(setting, "_update_thread_local_hook", None))


@functools.cache
def _mirrored() -> list[tuple[Any, Any]]:
    known = jax.config._value_holders
    return [(known[name], value) for name, value in VALUES.items() if _is_mirrored(known.get(name))]


@functools.cache
def _wanted() -> list[tuple[Any, Any]]:
    """Each setting that this release of JAX has, and its value as JAX stores it."""
    found: list[tuple[Any, Any]] = []
    for name, value in VALUES.items():
        setting = jax.config._value_holders.get(name)
        if callable(setting) and not _is_mirrored(setting):
            with setting(value):
                found.append((setting, setting.value))
    return found


@contextlib.contextmanager
def pinned() -> Iterator[None]:
    """For this thread alone. A context manager for each would slow a step down."""
    before = [(setting, setting.get_local()) for setting, _ in _wanted()]
    try:
        for setting, value in _wanted():
            setting.set_local(value)
        with jax.transfer_guard("allow"), contextlib.ExitStack() as stack:
            for setting, value in _mirrored():
                stack.enter_context(setting(value))
            yield
    finally:
        for setting, value in before:
            setting.set_local(value)
