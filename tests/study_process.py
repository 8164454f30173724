"""A study for tests to run in their own process and in others."""

import sys

import jax

import jaxsvi as svi

EXAMPLE = svi.examples.two_dimensional()


def run(**changes):
    arguments = {
        "key": jax.random.key(3),
        "problem": EXAMPLE.problem,
        "sampler": EXAMPLE.sampler,
        "n": 10,
        "replicates": 3001,
        "truth": EXAMPLE.z0,
        "chunk_size": 4,
    }
    return svi.coverage_study(**arguments | changes)


def batch():
    keys = jax.random.split(jax.random.key(0), 5)
    return jax.device_get(jax.vmap(lambda key: EXAMPLE.sampler(key, 10))(keys))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    path, *cluster = sys.argv[1:]
    if cluster:
        jax.distributed.initialize(cluster[0], num_processes=2, process_id=int(cluster[1]))
        print("sum", float(svi.fit_batch(EXAMPLE.problem, batch()).z.sum()))
        run(checkpoint=path)
    else:
        run(checkpoint=path, checkpoint_seconds=0, chunk_size=1)
